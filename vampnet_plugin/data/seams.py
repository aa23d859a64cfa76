"""Finding the seams of runs that were concatenated, each of which would count as a transition.

Only features that move smoothly can show a seam. A true transition shifts their means, while their fluctuations go on.
At a seam the fluctuations break off too. And if the runs are equally long, the largest jumps lie evenly apart.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from vampnet_plugin.support.arrays import Array, Indices

SMOOTH_LAG = 8  # frames
SMOOTH_GROWTH = 1.5  # a smooth feature moves this much further over that lag than in one step
SAMPLED_STEPS = 2**15  # are plenty to tell how a feature moves
USUAL_STEP = 0.9  # the quantile of a feature's steps that is the unit of its jumps
JUMP = 2.0  # in that unit, and also against the steps within NEIGHBOURS frames
NEIGHBOURS = 5
FEWEST_FEATURES = 3
FEWEST_JUMPS = 5  # so many share a spacing by chance in one run of 30,000
SHORTEST_RUN = 10
CLEAR_GAP = 1.25  # between a typical seam and the largest other step; true jumps come in all sizes
UNEXPLAINED = 0.5  # of the jumps at seams, by the means before and after them
NONE = np.zeros(0, dtype=np.int64)


def _smooth_features(values: Array) -> Array:
    """Return the features that move smoothly, in units of their usual step."""
    starts = np.arange(0, len(values) - SMOOTH_LAG, 1 + len(values) // SAMPLED_STEPS)
    steps = np.abs(values[starts + 1] - values[starts])
    typical, usual = np.quantile(steps, [0.5, USUAL_STEP], axis=0)
    further = np.median(np.abs(values[starts + SMOOTH_LAG] - values[starts]), axis=0)
    is_smooth = (typical > 0) & (further > SMOOTH_GROWTH * typical)
    smooth = values[:, is_smooth]
    smooth /= usual[is_smooth]
    return smooth


def _lone_jumps(sizes: Array) -> Indices:
    """Return the steps that dwarf both the usual ones and their neighbours, largest first."""
    places = np.flatnonzero((sizes > JUMP) & (sizes == maximum_filter1d(sizes, 2 * NEIGHBOURS + 1)))
    others = sizes.copy()
    others[places] = 0
    around = maximum_filter1d(others, 2 * NEIGHBOURS + 1)
    places = places[sizes[places] > JUMP * around[places]]
    return np.asarray(places[np.argsort(-sizes[places])])


def _even_seams(values: Array) -> Indices:
    sizes = np.sqrt(np.mean(np.diff(values, axis=0) ** 2, axis=1))
    starts = _lone_jumps(sizes) + 1
    run_length = np.gcd.reduce(starts[:FEWEST_JUMPS]) if len(starts) >= FEWEST_JUMPS else 0
    if run_length < SHORTEST_RUN:
        return NONE
    return np.arange(run_length, len(values), run_length)


def _uneven_seams(values: Array) -> Indices:
    sizes = np.median(np.abs(np.diff(values, axis=0)), axis=1, overwrite_input=True)
    starts = np.sort(_lone_jumps(sizes)) + 1
    if values.shape[1] < FEWEST_FEATURES or len(starts) < FEWEST_JUMPS:
        return NONE
    if np.median(sizes[starts - 1]) < CLEAR_GAP * np.delete(sizes, starts - 1).max():
        return NONE
    means = np.array([np.median(piece, axis=0) for piece in np.split(values, starts)])
    jumps = values[starts] - values[starts - 1]
    unexplained = jumps - np.diff(means, axis=0)
    share = np.median(np.abs(unexplained), axis=1) / np.median(np.abs(jumps), axis=1)
    return starts if np.median(share) > UNEXPLAINED else NONE


def seams_of(values: Array) -> Indices:
    """Return frames at which a new run plainly begins within one ``(frames, features)`` trajectory."""
    if len(values) < FEWEST_JUMPS * SHORTEST_RUN:
        return NONE
    smooth = _smooth_features(values)
    if not smooth.size:
        return NONE
    even = _even_seams(smooth)
    return even if len(even) else _uneven_seams(smooth)
