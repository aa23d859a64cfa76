"""Passage times and committors between sets of frames that the user defines."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import MaximumLikelihoodMSM

from vampnet_plugin.arrays import Array, Indices
from vampnet_plugin.data.checks import per_frame
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.limits import MAX_STATES
from vampnet_plugin.kinetics.analysis.rates import Counted, Flux, Rates, states_of
from vampnet_plugin.kinetics.analysis.reweighting import Reweighting, indicators
from vampnet_plugin.kinetics.estimation.estimates import Estimates
from vampnet_plugin.kinetics.estimation.first_passage import StoppedRuns, cells_of
from vampnet_plugin.kinetics.estimation.visits import CORE, Visits

NOTICEABLE_DEAD_ENDS, NOTICEABLE_RISE = 0.05, 1.25


def is_mask(given: Any) -> bool:
    """Say whether ``given`` holds something for each frame, as opposed to naming states."""
    first = given[0] if isinstance(given, list | tuple) and len(given) else given
    is_per_trajectory = np.ndim(first) > (first is given)
    return bool(is_per_trajectory or np.asarray(first).dtype == bool or np.size(given) > MAX_STATES)


def _mask(name: str, given: Any, kinetics: Estimates) -> Array:
    """Return for each frame whether it is in the set. States stand for their cores."""
    if not is_mask(given):
        shares = kinetics.rows[0 : len(kinetics.rows)][:, states_of(name, given, kinetics.n_states)].sum(axis=1)
        return np.asarray(shares >= (1 - CORE) * shares.max())
    mask = per_frame(given, kinetics.data.lengths, name)
    if mask.dtype != bool or mask.size != len(mask):
        raise TypeError(f"{name} must be states, or one boolean per frame, as in [rmsd < 0.2 for rmsd in rmsds].")
    if not mask.any():
        raise ValueError(f"No frame is in the {name}.")
    return mask.ravel()


def masks_of(source: Any, target: Any, kinetics: Estimates) -> tuple[Array, Array]:
    """Return both sets as checked masks. A set of frames takes any that it shares with a set of states."""
    if kinetics.data.paired:
        raise ValueError("Loose time-lagged pairs cannot be followed from one set to another. Pass the trajectories.")
    first, second = _mask("source", source, kinetics), _mask("target", target, kinetics)
    if is_mask(source) != is_mask(target):
        first, second = (first, second & ~first) if is_mask(source) else (first & ~second, second)
    if (first & second).any() or not (first.any() and second.any()):
        raise ValueError("The source and the target overlap. No frame can be in both.")
    return first, second


def committor(kinetics: Estimates, source: Array, target: Array) -> Array:
    """Return each frame's probability of reaching ``target`` before ``source``; NaN where no run reaches either."""
    is_boundary, edges = source | target, Frames(kinetics.data).offsets
    cells = cells_of(kinetics.rows, is_boundary)
    runs = StoppedRuns(cells, is_boundary, edges[[0, -1]], edges, kinetics.weights)
    (arrived,), (lost,) = runs.solve(target[runs.stops], np.ones((1, 1)))
    known = np.where(runs.is_dead_end, np.nan, arrived / (1 - lost).clip(1e-300)).clip(0, 1)
    # A cell that is seen only at the ends of runs takes the mean of its state.
    states, values = kinetics.likeliest_states(), known[cells]
    for state in np.unique(states[np.isnan(values) & ~is_boundary]):
        own = np.where(is_boundary, target, values)[states == state]
        values[np.isnan(values) & (states == state)] = np.nanmean(own) if np.isfinite(own).any() else np.nan
    return np.where(is_boundary, target, values)


@dataclass(frozen=True, repr=False)
class SetRates(Rates):
    """As :class:`Rates`, from one set of frames to another. ``source`` and ``target`` hold a boolean for each frame.

    ``mfpt`` is the mean time from the source at equilibrium until the first frame in the target.
    """

    source: Any
    target: Any
    reweighting: Reweighting

    @property
    def ends(self) -> tuple[str, str]:
        """How messages name the two sets."""
        return "the source", "the target"

    @cached_property
    def _passages(self) -> tuple[Counted, Counted]:
        visits = Visits.of(self.source + 2 * self.target - 1, Frames(self.analysis.kinetics.data).offsets)
        return Counted(*visits.between([0], [1])), Counted(*visits.between([1], [0]))

    def _first_passage(self, run_edges: Indices, n_rows: int | None = None) -> tuple[Array, Array]:
        """Return the passage times, and the chance that a chain of runs comes to a dead end.

        After a dead end, the chain starts again from the source. That leaves out any further time spent there.
        """
        kinetics, (edges, weights) = self.analysis.kinetics, self.analysis.bootstrap.resampling
        assert edges is not None
        cells = cells_of(kinetics.rows, self.source)
        runs = StoppedRuns(cells, self.target, edges, run_edges, kinetics.weights)
        times, lost = runs.solve(runs.stops - runs.starts, weights[:n_rows])
        starting = np.where(self.source, cells, -1)
        shares = self.reweighting.average(lambda frames: indicators(starting[frames], runs.n_cells))[: len(times)]
        shares = shares.clip(0) + 1e-12 * np.bincount(cells[self.source], minlength=runs.n_cells) / len(cells)
        time, loss = ((shares * each).sum(axis=1) / shares.sum(axis=1) for each in (times, lost))
        return np.where(loss < 1 - 1e-9, time / (1 - loss).clip(1e-9), np.inf), loss

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        return self._first_passage(Frames(self.analysis.kinetics.data).offsets)

    @cached_property
    def _times(self) -> Array:
        return self._solution[0]

    @cached_property
    def _energies(self) -> Array:
        sets = np.column_stack([self.source, self.target]).astype(float)
        source, target = self.reweighting.average(lambda frames: sets[frames]).clip(1e-300).T
        return np.asarray(np.log(source / target))

    def _energy_bounds(self, confidence: float) -> tuple[Array, Array]:
        return self.reweighting.bounds(self._energies, confidence)

    @cached_property
    def _shortfall(self) -> str | None:
        """Say why the passage time may be too short, if anything suggests that it is."""
        offsets = Frames(self.analysis.kinetics.data).offsets
        halved = self._first_passage(np.union1d(offsets, (offsets[1:] + offsets[:-1]) // 2), 1)[0][0]
        if self._solution[1][0] > NOTICEABLE_DEAD_ENDS:
            return "Some runs end in a state from which none leads on to the target, so the passage time may be longer."
        if self._times[0] > NOTICEABLE_RISE * halved:
            return (
                f"The passage time is {self._times[0] / halved - 1:.0%} longer than from these runs cut in half, so it "
                "may rise further with longer runs. Treat it as a lower bound."
            )
        return None

    def _widening(self) -> Array:
        return np.array([1, np.inf if self._shortfall else 1])

    @property
    def doubt(self) -> str | None:
        """What too few passages, or too short runs, leave unknown."""
        return super().doubt or self._shortfall

    @cached_property
    def flux(self) -> Flux | None:
        """The reactive flux of an MSM on the two sets and on the rest of each state, at the model's lag."""
        kinetics = self.analysis.kinetics
        states = np.select([self.source, self.target], [0, 1], 2 + kinetics.likeliest_states())
        dtrajs = [each for each in Frames(kinetics.data).split(states) if len(each) > kinetics.lagtime]
        counts = TransitionCountEstimator(kinetics.lagtime, "sliding").fit_fetch(dtrajs)
        connected = next(each for each in [*counts.connected_sets(), [0]] if 0 in each)
        if 1 not in connected:
            return None
        msm = MaximumLikelihoodMSM().fit_fetch(counts.submodel(np.sort(connected)))
        return Flux(msm.reactive_flux([0], [1]), ["source", "target", *(np.sort(connected)[2:] - 2).tolist()])
