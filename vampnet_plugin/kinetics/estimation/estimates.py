"""The kinetic estimates that the memberships of one data set allow."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from vampnet_plugin.arrays import Array, Indices, Rows
from vampnet_plugin.data.checks import frame_weights
from vampnet_plugin.data.frames import spans
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.data.units import Lag
from vampnet_plugin.kinetics.estimation import lumping
from vampnet_plugin.kinetics.estimation.blocks import (
    NO_RESAMPLING,
    Resampling,
    block_edges,
    block_weights,
    effective_blocks,
)
from vampnet_plugin.kinetics.estimation.corrected import (
    CorrectedModel,
    Correction,
    equilibrium,
    koopman_matrix,
    stationary_moments,
)
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel, estimate
from vampnet_plugin.kinetics.estimation.memory import DelayScan, Window, candidate_delays, window_sums, within_the_data
from vampnet_plugin.kinetics.estimation.moments import CHUNK_PAIRS, Moments, block_moments
from vampnet_plugin.kinetics.estimation.visits import Passages, Visits, state_visits

Memory = bool | Literal["auto"]
SCAN_SAMPLES = 100


def typical_length(data: Trajectories) -> int:
    """Return the length of the trajectory that a typical frame belongs to."""
    lengths = np.sort(data.lengths)
    return int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])


class Finer(NamedTuple):
    """The estimates for the states that a coarse model unites, and the union that each of those belongs to."""

    estimates: "Estimates"
    groups: Indices


class Estimates:
    """The memberships of one data set, and the Koopman models of them.

    Wherever a method takes ``lagtime=None``, that stands for the model's own estimate, which is corrected as ``memory``
    says. A lag that is given always yields the plain estimate at that lag.
    """

    def __init__(
        self,
        memberships: Rows,
        data: Trajectories,
        lagtime: int,
        reversible: bool = False,
        weights: Any = None,
        transform: Callable[..., Any] | None = None,
        memory: Memory = False,
        finer: Finer | None = None,
    ) -> None:
        self.rows, self.data, self.lagtime, self.reversible = memberships, data, lagtime, reversible
        self.weights, self._transform = frame_weights(weights, data), transform
        self.memory, self.finer = memory, finer

    @property
    def n_states(self) -> int:
        """The number of states."""
        return int(self.rows[0:1].shape[1])

    def require_dynamics(self) -> None:
        """Raise an error if there are no timescales to speak of."""
        if self.n_states == 1:
            raise ValueError("A model with a single state has no kinetics to analyse.")

    def _per_frame(self, function: Callable[[Array], Array]) -> Array:
        return np.concatenate([function(self.rows[rows]) for rows in spans(len(self.rows), CHUNK_PAIRS)])

    def likeliest_states(self) -> Array:
        """Return the most probable state of each frame, for all trajectories end to end."""
        return self._per_frame(lambda rows: rows.argmax(axis=1).astype(np.int32))

    def pairs(self, lagtime: int) -> Pairs:
        """Return the pairs of frames at a lag."""
        if self.data.paired and lagtime != self.lagtime:
            raise ValueError("Loose time-lagged pairs hold only one lag. Pass the trajectories to analyse others.")
        return self.data.pairs(lagtime)

    def frames(self, lag: Lag | None) -> int:
        """Return a lag in frames; by default the network's."""
        return self.lagtime if lag is None else self.data.lag_in_frames(lag)

    def longest_lag(self) -> int:
        """Return the lag beyond which too few independent pairs remain."""
        return int(min(np.quantile(self.data.lengths, 0.9, method="higher") // 2, sum(self.data.lengths) // 50))

    def moments(self, lagtime: int, edges: Indices | None = None, with_third: bool = False) -> Moments:
        """Return the moments of each block between ``edges``, or of all the data as one block."""
        return block_moments(
            self.rows, self.pairs(lagtime), lagtime, edges, self.weights, with_third or self.reversible
        )

    def window(self, first: int, last: int, resampling: Resampling) -> Window:
        """Return the correlations at two times over the same starting frames, for the data and for each sample."""
        return window_sums(self.rows, self.pairs(last), first, resampling.edges, self.weights).combine(
            resampling.weights
        )

    def _delayed_window(self, delay: int, resampling: Resampling) -> Window:
        return self.window(delay, 2 * delay or self.lagtime, resampling)

    def resampling(
        self, lagtime: int, memory_time: float, n_samples: int, seed: int | None, block_length: int | None = None
    ) -> Resampling:
        """Cut the pairs at a lag into blocks of several times ``memory_time``, and draw weights for the blocks."""
        pairs = self.pairs(lagtime)
        edges = block_edges(pairs, memory_time, block_length, self.weights)
        weights = block_weights(len(edges) - 1, n_samples, seed, effective_blocks(pairs, edges, self.weights))
        return Resampling(edges, np.vstack([np.ones(len(edges) - 1), weights]))

    @cached_property
    def sampled(self) -> Moments:
        """The moments of all the data at the network's lag."""
        return self.moments(self.lagtime).combine()

    @cached_property
    def delay_scan(self) -> DelayScan | None:
        """The timescales at ever longer delays, or None if no process is slower than a delay that the runs allow."""
        delays = candidate_delays(self.lagtime, min(self.longest_lag(), typical_length(self.data) // 2))
        if self.data.paired or self.n_states == 1 or not delays:
            return None
        resampling = self.resampling(1, np.inf, SCAN_SAMPLES, 0)
        scan = DelayScan.of(self.sampled, delays, lambda delay: self._delayed_window(delay, resampling))
        return scan if len(scan.delays) > 1 else None

    def corrected(self, resampling: Resampling = NO_RESAMPLING) -> list[KoopmanModel]:
        """Return the corrected model and then its samples, whatever ``memory`` says; none if the runs are too short."""
        if (scan := self.delay_scan) is None:
            return []
        equations, plain = scan.equations(), estimate(self.sampled, self.reversible, self._transform).plain
        windows = {delay: self._delayed_window(delay, resampling) for delay in set(equations.delays.tolist())}
        sampled, unweighted = self.sampled, self._unweighted
        solutions, orders, is_sped_up = zip(
            *(within_the_data(rates, equations.functions, unweighted) for rates in equations.solve(windows)),
            strict=True,
        )
        missing = (0, self.n_states - len(equations.delays))  # states that never vary have no equation
        delays, is_still_rising = (
            np.pad(each[orders[0]], missing) for each in (equations.delays[1:], scan.is_still_rising)
        )

        def model(rates: Array, populations: Array, is_adjusted: bool) -> KoopmanModel:
            matrix, shares = koopman_matrix(rates, equations.functions, sampled), populations.clip(0)
            moments = stationary_moments(matrix, shares / shares.sum(), sampled, self.reversible)
            return CorrectedModel(Correction(moments, delays, is_still_rising, is_adjusted), plain, sampled)

        populations = np.array([equilibrium(rates, equations.functions, sampled) for rates in solutions])
        is_unsound = (populations.min(axis=1) < -1 / sampled.n_pairs) | is_sped_up
        if is_unsound.any():
            # Extrapolating a steady drift can empty a state beyond zero. Counted passages never do.
            visits = self.visits(model(solutions[0], sampled.overlap.sum(axis=1), True))
            counted = self.resampled_passages(visits, resampling)
            for sample in np.flatnonzero(is_unsound := is_unsound | is_unsound[0]):
                populations[sample] = Passages(counted.counts[sample], counted.frames[sample]).populations()
        return list(map(model, solutions, populations, is_unsound.tolist()))

    @cached_property
    def _unweighted(self) -> Moments:
        if self.weights is None:
            return self.sampled
        return block_moments(self.rows, self.pairs(self.lagtime), self.lagtime).combine()

    def _is_to_be_corrected(self) -> bool:
        if not self.memory or self.delay_scan is None:
            return False
        if self.memory is True or self.delay_scan.shows_memory:
            return True
        # Where the data drifts one way, the plain estimate is noise, and making it physical distorts it further.
        return estimate(self.sampled, self.reversible).is_adjusted or self.corrected()[0].is_adjusted

    def models(self, lagtime: Lag | None, resampling: Resampling) -> list[KoopmanModel]:
        """Return the Koopman model of the data, and then that of each sample."""
        if lagtime is None and self.finer is not None:
            models, groups = self.finer.estimates.models(None, resampling), self.finer.groups
            processes = lumping.kept_processes(models[0], groups)
            plain = estimate(self.sampled, self.reversible, self._transform).plain
            return [lumping.lumped_model(model, groups, processes, plain, self.sampled) for model in models]
        if lagtime is None and self._is_to_be_corrected():
            return self.corrected(resampling)
        if lagtime is None and resampling.edges is None:
            return [estimate(self.sampled, self.reversible, self._transform)]
        blocks = self.moments(self.frames(lagtime), resampling.edges)
        return [estimate(blocks.combine(row), self.reversible, self._transform) for row in resampling.weights]

    @cached_property
    def _own_model(self) -> KoopmanModel:
        return self.models(None, NO_RESAMPLING)[0]

    def koopman(self, lagtime: Lag | None = None) -> KoopmanModel:
        """Return the Koopman model of the memberships.

        Parameters
        ----------
        lagtime : int or str, optional
            Gives the plain estimate at this lag, in frames or as a time. The default is the model's own estimate.

        Returns
        -------
        KoopmanModel
            With its ``koopman_matrix``, ``stationary_distribution`` and ``timescales()`` in frames.
        """
        return self._own_model if lagtime is None else self.models(lagtime, NO_RESAMPLING)[0]

    def visits(self, model: KoopmanModel) -> Visits:
        """Return the visits to the cores of the states, without the flicker that ``model`` shows to be such."""
        return state_visits(model, self.rows, self.pairs(self.lagtime).frame_offsets)

    def passages(self, model: KoopmanModel) -> Passages:
        """Count the passages between the cores of the states in all the data."""
        counts, frames = self.resampled_passages(self.visits(model), NO_RESAMPLING)
        return Passages(counts[0], frames[0])

    def resampled_passages(self, visits: Visits, resampling: Resampling) -> Passages:
        """Count the passages between ``visits``, for the data and for each sample."""
        blocks = visits.passages(self.n_states, resampling.edges, self.weights)
        return Passages(*(np.tensordot(resampling.weights, sums, 1) for sums in blocks))
