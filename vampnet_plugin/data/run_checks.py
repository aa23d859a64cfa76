"""Checks that each trajectory is one trajectory: no copy of another, and neither a mixture nor a chain of several."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import cKDTree

from vampnet_plugin.data.refusals import PER_FRAME, refuse
from vampnet_plugin.data.seams import seams_of
from vampnet_plugin.data.trajectories import Trajectories, is_checked, mark_checked, run_label
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.exceptions import listing

PROBE_FRAMES, PROBE_FEATURES, PROBE_RUNS = 4000, 32, 32
OPENING_FRAMES = 8
SEAM_VALUES = 2**24  # so many values of the longest runs are searched for seams
ROUNDING = 0.2  # of a typical step; two formats store the same frame more alike than that
SWAP_GAIN, FEWEST_SWAPS, SWAP_EXCESS = 4.0, 8, 5.0


def _probe(array: Array, n_frames: int, dtype: type = np.float64) -> Array:
    return np.asarray(array[:n_frames, :: -(-array.shape[1] // PROBE_FEATURES)], dtype=dtype)


def _are_alike(first: Array, second: Array) -> bool:
    """Say whether two trajectories agree for as long as both last. Discrete ones can do so by chance."""
    first, second = (_probe(each, min(len(first), len(second), PROBE_FRAMES)) for each in (first, second))
    step = np.median(np.linalg.norm(np.diff(first, axis=0), axis=1))
    is_continuous = len(np.unique(first.sum(axis=1))) > min(len(first) / 2, 50)
    return bool(is_continuous and np.linalg.norm(first - second, axis=1).max() < ROUNDING * step)


def _copies(arrays: dict[int, Array]) -> tuple[int, int] | None:
    """Return two trajectories that begin alike and stay so."""
    numbers = list(arrays)
    openings = np.nan_to_num(
        [_probe(array, OPENING_FRAMES)[:, :2].ravel() for array in arrays.values()], posinf=0, neginf=0
    )
    distances, neighbours = cKDTree(openings).query(openings, 2)
    for place in np.argsort(distances[:, 1], kind="stable")[:PROBE_RUNS]:
        first, second = sorted(numbers[each] for each in neighbours[place])
        if _are_alike(arrays[first], arrays[second]):
            return first, second
    return None


def _n_swaps(first: Array, second: Array) -> int:
    """Count the steps at which both trajectories jump, and each lands where the other one was."""

    def moved(before: Array, after: Array) -> Array:
        return np.asarray(np.linalg.norm(after[1:] - before[:-1], axis=1))

    stays = np.minimum(moved(first, first), moved(second, second))
    return int(np.sum(stays > SWAP_GAIN * np.maximum(moved(first, second), moved(second, first))))


def _swapping(arrays: dict[int, Array]) -> tuple[int, int] | None:
    """Return two trajectories that swap far more often than they would if one were shifted in time."""
    (first, array), *others = list(arrays.items())[:PROBE_RUNS]
    for second, other in others:
        ours, theirs = (_probe(each, min(len(array), len(other), PROBE_FRAMES)) for each in (array, other))
        scale = np.concatenate([ours, theirs]).std(axis=0) + 1e-30
        ours, theirs = ours / scale, theirs / scale
        # A short shift keeps what the runs have in common, such as a drift from the same start.
        by_chance = max(_n_swaps(ours[shift:], theirs[:-shift]) for shift in (3, 7))
        if _n_swaps(ours, theirs) > FEWEST_SWAPS + SWAP_EXCESS * by_chance:
            return first, second
    return None


def _check_copies(data: Trajectories, arrays: dict[int, Array]) -> None:
    copies = _copies(arrays) or _copies({index: array[::-1] for index, array in arrays.items()})
    if copies:
        message = (
            f"{_both(data, copies)} hold the same frames, so one is a copy of the other. A run that "
            "is counted twice shrinks the error bars, and hides overfitting. Leave one of them out."
        )
        refuse("copies", message, data.provenance.allowed)


def _check_swaps(data: Trajectories, arrays: dict[int, Array]) -> None:
    if swapping := _swapping(arrays):
        message = (
            f"{_both(data, swapping)} swap their trajectories, as in replica exchange. Each swap "
            "looks like a transition, so the timescales come out far too short. Demultiplex the replicas first, as "
            "with gmx trjcat -demux. Even then, their kinetics are not those of any one temperature."
        )
        refuse("swaps", message, data.provenance.allowed)


def _check_seams(data: Trajectories) -> None:
    n_frames = max(PROBE_FRAMES, SEAM_VALUES // max(data.n_features, PROBE_FEATURES))
    for index in np.argsort(np.negative(data.lengths), kind="stable")[:PROBE_RUNS].tolist():
        values = _probe(data[index], n_frames, np.float32)  # which spares a copy of a long run
        seams = seams_of(values) * data.provenance.stride
        if len(seams):
            message = (
                f"{run_label(data, index)} seems to be several runs, one after another: its features jump at frames "
                f"{listing(seams, 20)}. Each seam would count as a transition. Load the runs from separate files, "
                "or give the number of frames in each with lengths= (--lengths)."
            )
            refuse("seams", message, data.provenance.allowed)
            return
        n_frames = max(0, n_frames - len(data[index]))


def check_runs(data: Trajectories) -> None:
    """Refuse copies of a run, replicas that swap, and runs that were concatenated. Each data set is checked once."""
    if data.paired or is_checked(data) or PER_FRAME in data.provenance.allowed:
        return
    arrays = {index: array for index, array in enumerate(data) if len(array) > OPENING_FRAMES}
    with np.errstate(all="ignore"):  # values that are not finite are named elsewhere
        if len(arrays) > 1:
            _check_copies(data, arrays)
            _check_swaps(data, arrays)
        # A biased run gives no kinetics that a seam could spoil. A swap that the user allows is a seam too.
        if not data.provenance.bias and "swaps" not in data.provenance.allowed:
            _check_seams(data)
    mark_checked(data)


def _both(data: Trajectories, indices: Iterable[int]) -> str:
    return " and ".join(run_label(data, index) for index in indices)
