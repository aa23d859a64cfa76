"""Estimating rates so that the memory of the states cancels.

States that overlap, or that hide faster motions, make the memberships' correlation ``C(t) = E[chi(0) chi(t)^T]`` drop
at once and only then decay with the true timescales. The plain estimate reads that drop as decay. Once the drop is
over, the correlation obeys ``C(t + 1) - C(t) = C(t) Q``, whether or not the runs started in equilibrium. Summing over
the times from a delay ``d`` to ``2 d`` gives the linear equation

    C(2 d) - C(d) = (C(d) + ... + C(2 d - 1)) Q

for the rates per frame ``Q``. Each slow process contributes one row of it, so each can have a delay of its own. This
form is ours. It rests on the same idea as observable operator models (Nüske et al., J. Chem. Phys. 146, 094104, 2017)
and integrative generalised master equations (Cao et al., J. Chem. Phys. 159, 134106, 2023).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from vampnet_plugin.arrays import Array, Indices, Rows
from vampnet_plugin.data.frames import spans
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.kinetics.estimation.koopman import whitening
from vampnet_plugin.kinetics.estimation.moments import CHUNK_PAIRS, Moments, normalised

# Two estimates of a rate agree if they differ by less than this share plus so many standard errors.
LEVEL, STANDARD_ERRORS = 0.05, 2.5
STEEP_GROWTH = 0.1  # per delay; the equations have then lost a rare state, whose frames have too short a future


class Window(NamedTuple):
    """Sums of ``chi(0) x^T`` over the same starting frames, for four kinds of ``x``. Leading axes count blocks.

    ``x`` is ``chi(0)``, ``chi(first)``, ``chi(last)``, and the sum of ``chi`` from ``first`` to just before ``last``.
    """

    instant: Array
    first: Array
    last: Array
    between: Array

    def combine(self, block_weights: Array) -> "Window":
        """Return the weighted sum over the blocks for each row of ``block_weights``."""
        return Window(*(np.tensordot(block_weights, sums, 1) for sums in self))


def window_sums(memberships: Rows, pairs: Pairs, first: int, edges: Indices | None, weights: Array | None) -> Window:
    """Sum the window from ``first`` to ``pairs.offset`` over the pairs that start in each block between ``edges``."""
    bounds, last = np.array([0, len(pairs)]) if edges is None else pairs.count_before(edges), pairs.offset
    n = memberships[0:1].shape[1]
    sums, heaviest = np.zeros((len(bounds) - 1, n, 4 * n)), 1.0 if weights is None else weights.max()
    for block in range(len(sums)):
        for piece in spans(bounds[block + 1] - bounds[block], CHUNK_PAIRS):
            starts = pairs.starts_between(bounds[block] + piece.start, bounds[block] + piece.stop)
            values, local = normalised(memberships[starts[0] : starts[-1] + last + 1]), starts - starts[0]
            before = np.cumsum(values, axis=1) - values
            ends = [values[:, local + time] for time in (0, first, last)]
            weighted = ends[0] if weights is None else ends[0] * (weights[starts] / heaviest)
            sums[block] += weighted @ np.vstack([*ends, before[:, local + last] - before[:, local + first]]).T
    return Window(*np.split(sums, 4, axis=2))


def candidate_delays(lagtime: int, longest_lag: int) -> list[int]:
    """Return delays that double from about half the lag to half of ``longest_lag``."""
    delays = {longest_lag >> halvings for halvings in range(1, longest_lag.bit_length())}
    return sorted(delay for delay in delays if 2 * delay >= min(lagtime, longest_lag // 2))


@dataclass(frozen=True)
class Equations:
    """One equation for the constant function and one for each process, each at its own delay.

    Attributes
    ----------
    functions : array of shape (n_states, n_equations)
        The constant, and then uncorrelated combinations of the memberships. They leave out what never varies.
    processes : array of shape (n_equations, n_equations)
        Each row combines the ``functions`` at time zero so that only one process correlates with them.
    delays : array of shape (n_equations,)
        In frames. Zero stands for the window from time zero to the lag, which corrects nothing.
    """

    functions: Array
    processes: Array
    delays: Indices

    @classmethod
    def uncorrected(cls, sampled: Moments) -> "Equations":
        """Set up the equations without any delay."""
        n, (mean, covariance) = sampled.n_states, sampled.mean_and_covariance()
        axes = whitening(covariance[:n, :n])
        functions = np.column_stack([np.ones(n), axes - mean[:n] @ axes])
        return cls(functions, np.eye(functions.shape[1]), np.zeros(functions.shape[1], dtype=np.int64))

    def solve(self, windows: Mapping[int, Window]) -> Array:
        """Return ``Q`` on the ``functions``, for the data and for each sample. ``windows`` are keyed by delay."""
        changes, sums = [], []
        for row, delay in zip(self.processes @ self.functions.T, self.delays, strict=True):
            window = windows[delay]
            scale = row / window.between[0].sum()
            changes.append(scale @ (window.last - window.first) @ self.functions)
            sums.append(scale @ window.between @ self.functions)
        return np.asarray(np.linalg.pinv(np.stack(sums, axis=1)) @ np.stack(changes, axis=1))

    def delayed(self, rates: Array, n_processes: int, delay: int) -> "Equations":
        """Move the constant and the slowest ``n_processes`` of ``rates``, the solution so far, to a longer delay."""
        values, vectors = _modes(rates)
        real_vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
        delays = np.where(np.arange(len(self.delays)) <= n_processes, delay, self.delays)
        return Equations(self.functions, block_diag(1.0, np.linalg.pinv(real_vectors)), delays)


def _modes(rates: Array) -> tuple[Array, Array]:
    """Return the eigenvalues per frame and the eigenvectors of the processes, slowest first."""
    values, vectors = np.linalg.eig(np.eye(len(rates) - 1) + rates[1:, 1:])
    order = np.argsort(-np.abs(values), kind="stable")
    return values[order], vectors[:, order]


def within_the_data(rates: Array, functions: Array, unweighted: Moments) -> tuple[Array, Indices, bool]:
    """Speed up any process that is slower than it would be if the data left each of its two sides once.

    A state that is never left gives a rate of zero, or one that is mere noise. Yet all that the data says is that
    the state lasts about as long as it was watched. If the share ``p`` of ``N`` frames lies on one side, leaving each
    side once gives the timescale ``N p (1 - p)``. From the eigenfunction's skewness ``s``, that is ``N / (4 + s^2)``.

    Returns
    -------
    rates : array
        Like the given ``rates``, which are on ``memberships @ functions``.
    order : array of shape (n_processes,)
        For each process of the result, slowest first, its earlier place.
    has_changed : bool
    """
    (values, vectors), overlap = _modes(rates), unweighted.overlap
    populations = np.maximum(overlap.sum(axis=1), 1e-300)
    means = overlap @ functions[:, 1:] @ vectors.real / populations[:, None]
    means -= populations @ means
    squared_skewness = (populations @ means**3) ** 2 / np.maximum(populations @ means**2, 1e-100) ** 3
    largest = np.exp(-(4 + squared_skewness) / unweighted.n_pairs)
    if (np.abs(values) <= largest).all():
        return rates, np.arange(len(values)), False
    values, rates = values * np.minimum(1, largest / np.maximum(np.abs(values), 1e-300)), rates.copy()
    rates[1:, 1:] = (vectors * (values - 1) @ np.linalg.pinv(vectors)).real
    return rates, np.argsort(-np.abs(values), kind="stable"), True


def _decay_rates(rates: Array) -> Array:
    """Return one over each timescale. The samples use the estimate's eigenvectors, so no two processes swap."""
    vectors = _modes(rates[0])[1]
    values = 1 + np.einsum("ki,sij,jk->sk", np.linalg.pinv(vectors), rates[:, 1:, 1:], vectors)
    return np.asarray(-np.log(np.maximum(np.abs(values), 1e-300)))


@dataclass(frozen=True)
class DelayScan:
    """The decay rates of all processes at ever longer delays, and the delays that they call for.

    Attributes
    ----------
    delays : list of int
        In frames, starting with zero.
    decay_rates : array of shape (n_delays, 1 + n_samples, n_processes)
        Per frame, for the data and then for its bootstrap samples. They are NaN where a process is faster than
        the delay, since hardly anything is left of it there.
    """

    delays: list[int]
    decay_rates: Array
    _start: Equations
    _windows: dict[int, Window]

    @classmethod
    def of(cls, sampled: Moments, delays: list[int], window: Callable[[int], Window]) -> "DelayScan":
        """Scan ``delays`` while some process is still slower. ``window`` gives the resampled sums at a delay."""
        start = equations = Equations.uncorrected(sampled)
        windows = {0: window(0)}
        rates = equations.solve(windows)
        found = [_decay_rates(rates)]
        for delay in delays:
            n_lasting = int((delay * found[-1][0] < 1).sum())
            if not n_lasting or not (sums := window(delay)).between[0].any():
                break
            equations = equations.delayed(rates[0], n_lasting, delay)
            rates = equations.solve(windows | {delay: sums})
            if delay * (decay_rates := _decay_rates(rates))[0, 0] < -STEEP_GROWTH:
                break
            windows[delay] = sums
            found.append(np.where(np.arange(decay_rates.shape[1]) < n_lasting, decay_rates, np.nan))
        return cls(list(windows), np.array(found), start, windows)

    def _excess(self, early: int, late: int, process: int) -> float:
        """Return how much faster a process is at one delay than at a later one, in units of what chance explains."""
        first, second = self.decay_rates[[early, late], :, process]
        return float((first[0] - second[0]) / (LEVEL * first[0] + STANDARD_ERRORS * (first - second)[1:].std()))

    def _usable(self, process: int) -> list[int]:
        """Return the places in the scan at which a process decays. Noise can make a slow one grow instead."""
        return np.flatnonzero(self.decay_rates[:, 0, process] > 0).tolist()

    def _needed(self, process: int) -> int:
        """Return the place in the scan that a process needs.

        That is one beyond the first whose rate agrees with all later ones, because a bias just too small to be seen
        would still spoil the interval. A process that has mostly decayed by then stays where it is. The place is zero
        if no delay makes a difference.
        """
        places = self._usable(process)
        for index, place in enumerate(places):
            if all(abs(self._excess(place, later, process)) < 1 for later in places[index + 1 :]):
                beyond = places[min(index + 1, len(places) - 1)]
                return beyond if place and 2 * self.delays[beyond] * self.decay_rates[place, 0, process] < 1 else place
        return 0

    @property
    def shows_memory(self) -> bool:
        """Whether any timescale depends on the delay."""
        return any(self._needed(process) for process in range(self.decay_rates.shape[2]))

    @property
    def is_still_rising(self) -> Array:
        """For each process, whether its timescale rises beyond chance between the last two delays."""
        ends = [self._usable(process)[-2:] for process in range(self.decay_rates.shape[2])]
        return np.array(
            [len(pair) == 2 and self._excess(pair[0], pair[1], k) > 1 for k, pair in enumerate(ends)], dtype=bool
        )

    def rates_beyond(self, delays: Indices) -> Array:
        """Return each process's sampled decay rates at the delay that follows its own in ``delays``, or NaN."""
        rates = np.full((self.decay_rates.shape[1] - 1, len(delays)), np.nan)
        for process, delay in enumerate(delays[: self.decay_rates.shape[2]]):
            later = [place for place in self._usable(process) if 0 < delay < self.delays[place]]
            rates[:, process] = self.decay_rates[later[0], 1:, process] if later else np.nan
        return rates

    def equations(self) -> Equations:
        """Return the equations at the delays that the processes need, and at least at the first delay.

        A slower process never gets a shorter delay than a faster one.
        """
        needed = np.array([self._needed(process) for process in range(self.decay_rates.shape[2])], dtype=int)
        needed = np.maximum(needed, np.isfinite(self.decay_rates[1:2, 0]).any(axis=0))
        equations = self._start
        for place, delay in enumerate(self.delays[1 : needed.max(initial=0) + 1], start=1):
            n_processes = int(np.flatnonzero(needed >= place).max()) + 1
            equations = equations.delayed(equations.solve(self._windows)[0], n_processes, delay)
        return equations
