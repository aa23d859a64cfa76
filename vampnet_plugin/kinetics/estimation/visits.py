"""The visits that trajectories pay to the cores of states, and the passages between them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from vampnet_plugin.arrays import Array, Indices, Rows
from vampnet_plugin.data.frames import spans
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel, orthogonaliser
from vampnet_plugin.kinetics.estimation.moments import CHUNK_PAIRS

CORE = 0.25  # a core begins where no more than this share of the membership lies elsewhere
BRIEF_LIFETIMES, BRIEF_RUNS = 0.05, 0.1  # a brief visit is shorter than these shares of the lifetime and of a run
FLICKER = 0.15  # three times the share of brief visits that a Markov chain pays


class Passages(NamedTuple):
    """``counts[..., i, j]`` passages lead from state ``i`` to ``j``, and ``frames[..., i]`` are spent in ``i``."""

    counts: Array
    frames: Array

    def populations(self) -> Array:
        """Return the stationary distribution of the counted rates.

        An edge that the data takes only one way gets one passage back if it could not be undone otherwise.
        """
        sets = connected_components(self.counts > 0, connection="strong")[1]
        counts = np.where((self.counts.T > 0) & (sets[:, None] != sets), 1, self.counts)
        shares = self.frames / self.frames.sum()
        # A far weaker exchange between all states leaves sets that never meet at their sampled proportions.
        rates = counts / np.maximum(self.frames, 1e-300)[:, None].clip(counts.sum(axis=1, keepdims=True))
        leak = 1e-6 / self.frames.sum()
        return np.asarray(np.linalg.solve((np.diag(rates.sum(axis=1) + leak) - rates).T, leak * shares))

    def lumped(self, unions: Array) -> "Passages":
        """Return the passages between unions of states."""
        return Passages(unions.T @ self.counts @ unions * (1 - np.eye(unions.shape[1])), self.frames @ unions)


class Visits(NamedTuple):
    """One entry per visit, in time order. A visit lasts until another core is reached or its trajectory ends.

    ``core_frames`` counts only its frames within the core.
    """

    states: Indices
    starts: Indices
    stops: Indices
    trajectories: Indices
    core_frames: Indices

    @classmethod
    def of(cls, cores: Array, offsets: Indices) -> "Visits":
        """Find the visits, given each frame's core (-1 for none) and the frame numbers at which trajectories start."""
        # Stretches of frames in one core are far fewer than frames, which saves memory on long trajectories.
        edges = np.union1d(np.flatnonzero(cores[1:] != cores[:-1]) + 1, offsets)
        in_core = cores[edges[:-1]] >= 0
        starts, stops = edges[:-1][in_core], edges[1:][in_core]
        trajectories = np.searchsorted(offsets, starts, side="right") - 1
        return cls(cores[starts].astype(np.int64), starts, stops, trajectories, stops - starts)._merged(offsets[1:])

    def _merged(self, ends: Indices) -> "Visits":
        """Join neighbours in the same state, and let each visit last until the next, or until its trajectory ends."""
        is_new = (np.diff(self.states, prepend=-1) != 0) | (np.diff(self.trajectories, prepend=-1) != 0)
        states, starts, trajectories = self.states[is_new], self.starts[is_new], self.trajectories[is_new]
        stops = np.minimum(np.append(starts[1:], ends[-1])[: len(starts)], ends[trajectories])
        core_frames = np.bincount(np.cumsum(is_new) - 1, self.core_frames).astype(np.int64)
        return Visits(states, starts, stops, trajectories, core_frames)

    def _neighbours(self) -> tuple[Indices, Indices]:
        """Return the state before and the state after each visit, with -1 at the ends of trajectories."""
        is_first = np.diff(self.trajectories, prepend=-1) != 0
        return np.where(is_first, -1, np.roll(self.states, 1)), np.where(
            np.roll(is_first, -1), -1, np.roll(self.states, -1)
        )

    def without_flicker(self, lifetimes: Array, offsets: Indices) -> "Visits":
        """Erase the brief visits that return to where they came from, in states that have too many of them.

        Near a boundary, noise in the features takes the memberships across and back. Such visits are far shorter than
        the state's lifetime, given in frames. Without flicker nothing is erased, so no true passage is lost.
        """
        brief = np.minimum(BRIEF_LIFETIMES * lifetimes, BRIEF_RUNS * np.median(np.diff(offsets)))
        before, after = self._neighbours()
        is_brief_return = (self.core_frames < brief[self.states]) & (before == after)
        returns, entries = (
            np.bincount(self.states, kind & (before >= 0), len(brief)) for kind in (is_brief_return, True)
        )
        brief, visits = np.where(returns > FLICKER * entries, brief, 0), self
        while True:
            (before, after), lengths = visits._neighbours(), visits.core_frames
            is_return = ((before == after) | (np.minimum(before, after) < 0)) & (np.maximum(before, after) >= 0)
            # Of neighbours the shorter goes first, because the other may then turn out to be part of a long visit.
            keys = np.where(
                is_return & (lengths < brief[visits.states]), 2 * lengths + np.arange(len(lengths)) % 2, np.inf
            )
            is_erased = (keys < np.where(before < 0, np.inf, np.roll(keys, 1))) & (
                keys < np.where(after < 0, np.inf, np.roll(keys, -1))
            )
            if not is_erased.any():
                return visits
            visits = Visits(*(values[~is_erased] for values in visits))._merged(offsets[1:])

    def passages(self, n_states: int, edges: Indices | None = None, weights: Array | None = None) -> Passages:
        """Count the passages and the frames in each block between ``edges``, with a weight for each frame."""
        edges = np.array([0, self.stops.max(initial=1)]) if edges is None else edges
        counts, frames = np.zeros((len(edges) - 1, n_states, n_states)), np.zeros((len(edges) - 1, n_states))
        after = self._neighbours()[1]
        last_frames = self.stops[after >= 0] - 1
        places = np.searchsorted(edges, last_frames, side="right") - 1, self.states[after >= 0], after[after >= 0]
        np.add.at(counts, places, 1 if weights is None else weights[last_frames] / weights.mean())
        # The last frame of a trajectory can start no passage. Visits are cut where a block ends.
        stops = self.stops - (after < 0)
        cuts = np.sort(np.concatenate([self.starts, stops, edges]))
        visit = np.searchsorted(self.starts, cuts[:-1], side="right") - 1
        is_inside = (visit >= 0) & (cuts[:-1] < np.append(stops, 0)[visit])
        lengths = np.diff(cuts if weights is None else np.append(0, np.cumsum(weights / weights.mean()))[cuts])
        blocks = np.searchsorted(edges, cuts[:-1][is_inside], side="right") - 1
        np.add.at(frames, (blocks, self.states[visit[is_inside]]), lengths[is_inside])
        return Passages(counts, frames)

    def between(self, source: list[int], target: list[int]) -> tuple[int, float]:
        """Count the passages from ``source`` to ``target``, and the frames that are spent waiting for them."""
        sides = np.isin(self.states, source) + 2 * np.isin(self.states, target)
        before, _ = self._neighbours()
        latest = sides[np.maximum.accumulate(np.where((sides > 0) | (before < 0), np.arange(len(sides)), 0))]
        arrivals = (sides == 2) & (before >= 0) & (np.roll(latest, 1) == 1)
        return int(arrivals.sum()), float((self.stops - self.starts)[latest == 1].sum())


def state_visits(model: KoopmanModel, memberships: Rows, offsets: Indices) -> Visits:
    """Find the visits to the states of ``model`` in trajectories that start at the frame numbers ``offsets``.

    The overlap of the states is taken out first. A state too blurred for a core takes the clearer half of its frames.
    """
    basis, best, clearness = orthogonaliser(model.overlap), [], []
    for rows in spans(len(memberships), CHUNK_PAIRS):
        crisp = memberships[rows] @ basis
        best.append(crisp.argmax(axis=1).astype(np.int32))
        clearness.append(crisp.max(axis=1).astype(np.float32))
    states, clear = np.concatenate(best), np.concatenate(clearness)
    for state in np.unique(states):
        is_inside = states == state
        states[is_inside & (clear < min(1 - CORE, np.median(clear[is_inside])))] = -1
    return Visits.of(states, offsets).without_flicker(rough_lifetimes(model), offsets)


def rough_lifetimes(model: KoopmanModel) -> Array:
    """Return roughly how many frames each state lasts, from the diagonal of the Koopman matrix's logarithm.

    The rate of leaving state ``i`` is ``sum_k |r_ik l_ki| / t_k``, with the right and left eigenvectors. This is ours.
    """
    rates = -np.log(np.clip(np.abs(model.eigenvalues), 0.05, 1)) / model.lagtime
    exits = np.abs(model.eigenvectors * np.linalg.pinv(model.eigenvectors).T) @ rates
    return np.asarray(1 / np.maximum(exits, 1e-300))
