"""Timescales against the lag, and what they say about the lag and the number of states to choose."""

from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.held_out import HeldOut

N_SAMPLES, SIGMAS = 60, 2.5
LEVEL = 0.05  # a timescale that changes by less has levelled off
VISIBLE_LAGS = 1.5  # times its timescale; at longer lags a process drowns in noise
STEEP = 0.12
CLEAR_GAP, BAND = 3.0, 5.0  # ratios of timescales
FASTEST_STATE = 5  # frames; a gap below anything faster may be the mere limit of the sampling in time
OUTLASTS, FAR_OUTLASTS = 2, 10  # lags


@dataclass(frozen=True)
class Spectrum:
    """Of one network, trained at ``lagtime``. ``samples`` are shaped ``(lags, samples, processes)``.

    ``unseen`` is the verdict of folds, where the data is scarce enough to need one.
    """

    lagtime: int
    lagtimes: list[int]
    timescales: Array
    samples: Array
    unseen: HeldOut | None

    @classmethod
    def of(cls, kinetics: Kinetics, unseen: HeldOut | None) -> "Spectrum":
        """At the lags 1, 2, 5, 10, 20 and so on, for as long as the data and the slowest process last."""
        longest, lags, slowest = max(kinetics.lagtime, kinetics.longest_lag() // 2), [kinetics.lagtime], 0.0
        grid = (digit * 10**power for power in count() for digit in (1, 2, 5))
        for lag in () if kinetics.data.paired else takewhile(lambda lag: lag <= longest, grid):
            if lag > kinetics.lagtime and lag > VISIBLE_LAGS * slowest:
                slowest = max(slowest, kinetics.koopman(lags[-1]).timescales()[0])
                if lag > max(VISIBLE_LAGS * slowest, FAR_OUTLASTS):
                    break
            lags = sorted({*lags, lag})
        timescales, samples = zip(*(b.timescales() for b in kinetics.resampled(lags, N_SAMPLES, 0)), strict=True)
        most = 10 * sum(kinetics.data.lengths)  # stands in for infinity
        return cls(kinetics.lagtime, lags, np.clip(timescales, 1e-9, most), np.clip(samples, 1e-9, most), unseen)

    def at(self, lagtime: int) -> Array:
        """The timescales at one of the lags."""
        return np.asarray(self.timescales[self.lagtimes.index(lagtime)])

    @cached_property
    def _is_visible(self) -> Array:
        """For each lag and process, whether it has stood out from noise at each lag since the network's."""
        lags = np.array(self.lagtimes)[:, None]
        times = np.minimum(self.timescales, np.roll(self.timescales, 1, axis=0))  # noise can lift one of two
        return np.asarray(np.logical_and.accumulate((lags <= self.lagtime) | (lags <= VISIBLE_LAGS * times)))

    @cached_property
    def best(self) -> Array:
        """The best estimate of each timescale: on unseen data where that is needed, and else its highest."""
        highest = np.where(self._is_visible, self.timescales, 0).max(axis=0)
        return np.asarray(highest if self.unseen is None else np.maximum.accumulate(self.unseen.timescales[::-1])[::-1])

    @cached_property
    def n_real(self) -> int:
        """The processes up to the end of the first run of confirmed ones. States cannot skip a slower process."""
        is_real = self.at(self.lagtime) > self.lagtime
        if self.unseen is None:
            return int(is_real.sum())
        is_real &= self.unseen.confirmed
        return int(np.argmax(is_real & ~np.append(is_real[1:], False)) + 1) if is_real.any() else 0

    @cached_property
    def n_separated(self) -> int:
        """The real processes above the last clear gap; zero without one."""
        times = self.best
        is_gap = (times[:-1] > CLEAR_GAP * times[1:]) & (times[:-1] > FASTEST_STATE)
        is_gap[-1:] &= times[-1] < self.lagtime  # the last state of a network takes what is left over
        return int(np.flatnonzero(is_gap[: self.n_real]).max(initial=-1)) + 1

    @property
    def n_essential(self) -> int:
        """The processes that no lag may lose: those above the gap or, without one, those near the slowest."""
        return self.n_separated or int((BAND * self.best[: self.n_real] > self.best[0]).sum())

    def n_processes(self, lagtime: int) -> int:
        """The essential ones, and any others that outlast this lag; below a gap they must do so by far."""
        times = np.minimum(self.best, self.at(lagtime))[: self.n_real]
        return max(self.n_essential, int((times > lagtime * (FAR_OUTLASTS if self.n_separated else OUTLASTS)).sum()))

    def rise(self, lagtime: int, n_processes: int) -> tuple[int, int, float] | None:
        """The slowest process that changes beyond chance, the lag of its largest change, and that relative change."""
        start = self.lagtimes.index(lagtime)
        changes = np.log(self.timescales / self.timescales[start])
        errors = np.log(self.samples / self.samples[start]).std(axis=1)
        # Few events make for wide errors, which must not excuse a steep rise at lags far below the timescale.
        limits = np.where(4 * np.array(self.lagtimes)[:, None] < self.timescales, STEEP, np.inf)
        is_real = self._is_visible & (np.abs(changes) > np.clip(SIGMAS * errors, np.log1p(LEVEL), limits))
        changes = (changes * is_real)[start:, :n_processes]
        if not changes.any():
            return None
        process = changes.any(axis=0).argmax()
        later = np.abs(changes[:, process]).argmax()
        return int(process), self.lagtimes[start + later], float(np.expm1(changes[later, process]))

    def has_levelled(self, lagtime: int, n_processes: int) -> bool:
        """Whether longer lags show that these timescales no longer change."""
        return lagtime < self.lagtimes[-1] and self.rise(lagtime, n_processes) is None
