"""The share of the passages that are not yet over after some time, in the data and by the model."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import kstwobign

from vampnet_plugin.kinetics.analysis.rates import Rates
from vampnet_plugin.kinetics.analysis.survival import Arrivals, Waits
from vampnet_plugin.kinetics.counting import OUTSIDE
from vampnet_plugin.kinetics.model import TINY
from vampnet_plugin.kinetics.wording import counted
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.display import Record, ShownAsTable, TextTable, cells, record, time_or_blank
from vampnet_plugin.support.units import Lag, format_time, picoseconds

N_TIMES = 200
SHOWN_TIMES = 8
Times = Lag | float | Any


class WaitingTimes(ShownAsTable):
    """How long the runs wait from entering a source until they reach a target. Times are in frames.

    Attributes
    ----------
    lengths, arrives : array of shape (n_waits,)
        The length of each wait, and whether it ends in the target. Otherwise its run ends first.
    median, observed_median : float
        The time by which half have arrived, by the model and in the data. It is NaN where either cannot tell.
    times : array
        Times that span the waits, evenly on a logarithmic axis.
    agrees : bool or None
        Whether the prediction lies in the data's 95 % band at all times. It is None with under three passages.
    rates : Rates
        The same passage, with its mean time.
    """

    def __init__(self, rates: Rates) -> None:
        self.rates = rates
        self.timestep_ps = rates.timestep_ps
        ends = rates.network.end_visits
        is_wait = ends.states == 0
        self._starts = ends.starts[is_wait]
        self.arrives = ends.following[is_wait] != OUTSIDE
        # The last frame of a run is the last at which a wait is known to go on.
        self.lengths = ends.stops[is_wait] - self._starts - ~self.arrives
        weights = np.ones(len(self._starts)) if ends.weights is None else ends.weights[self._starts]
        self._waits = Waits(self.lengths, self.arrives, weights)
        if not weights.any():
            raise ValueError("No run visits the source, so there is no wait.")
        self._survival = self._waits.survival()
        self.times = np.unique(np.geomspace(1, max(self.lengths.max(), 1), N_TIMES).round()).astype(np.int64)
        self.observed_median = float(np.argmax(self._survival <= 0.5)) if self._survival[-1] <= 0.5 else np.nan

    def _frames(self, times: Times) -> Array:
        def frames_of(time: Any) -> float:
            if not isinstance(time, str):
                return float(time)
            if self.timestep_ps is None:
                raise ValueError(f"{time!r} is a physical time, but the time step is unknown. Give times in frames.")
            return picoseconds(time) / self.timestep_ps

        frames = np.vectorize(frames_of, [float])(np.asarray(times, dtype=object))
        if not (frames >= 0).all():
            raise ValueError("times must not be negative.")
        return np.asarray(frames)

    def _at(self, curve: Array, times: Times) -> Array:
        """Read a curve of the data. Beyond the longest wait it is unknown, unless all have arrived by then."""
        beyond = curve[-1] if self._survival[-1] == 0 else np.nan
        places = np.minimum(self._frames(times) + 1e-9, len(curve)).astype(np.int64)
        return np.asarray(np.append(curve, beyond)[places])

    def observed(self, times: Times) -> Array:
        """Return the share of the waits in the data that go on beyond these times, by Kaplan and Meier's estimate.

        Parameters
        ----------
        times : float, str or a sequence of them
            In frames, or as times such as "10 ns".
        """
        return self._at(self._survival, times)

    def interval(self, times: Times, confidence: float = 0.95) -> tuple[Array, Array]:
        """Return the band that holds the true curve at all times at once (Hall and Wellner, Biometrika 67, 133, 1980).

        Parameters
        ----------
        times : float, str or a sequence of them
            In frames, or as times such as "10 ns".
        confidence : float
            The probability that the band is to hold.
        """
        reach = kstwobign.ppf(confidence) * self._waits.band_widths()
        return self._at((self._survival - reach).clip(0), times), self._at((self._survival + reach).clip(0, 1), times)

    @cached_property
    def _arrivals(self) -> Arrivals:
        return Arrivals(self.rates.timed_matrix[None], self.rates.network.target)

    @cached_property
    def _entered(self) -> Array:
        """The share of the waits in the data that begins at each node of the model."""
        network = self.rates.network
        entered = np.bincount(network.visits.states_at(self._starts), self._waits.weights, len(network.nodes))
        return np.asarray(entered / max(entered.sum(), TINY))

    def predicted(self, times: Times) -> Array:
        """Return the share that has not yet arrived by the model. It is NaN with fewer than three passages.

        Parameters
        ----------
        times : float, str or a sequence of them
            In frames, or as times such as "10 ns".
        """
        frames = self._frames(times)
        if np.isnan(self.rates.mfpt):
            return np.full(frames.shape, np.nan)
        return np.reshape([self._arrivals.survival(self._entered, each) for each in frames.flat], frames.shape)

    @cached_property
    def median(self) -> float:
        return np.nan if np.isnan(self.rates.mfpt) else self._arrivals.median(self._entered)

    @cached_property
    def _excess(self) -> Array:
        """How far the prediction lies above the band (positive) or below it (negative), at each of ``times``."""
        predicted = self.predicted(self.times)
        return np.asarray(predicted - predicted.clip(*self.interval(self.times)))

    @property
    def agrees(self) -> bool | None:
        return None if np.isnan(self.rates.mfpt) else not np.nan_to_num(self._excess).any()

    @property
    def verdict(self) -> str:
        """Whether the model predicts the waiting times, in words."""
        passage = f"from {' to '.join(self.rates.ends)}"
        if self.agrees is None:
            return f"The passages {passage} are too few to predict their waiting times."
        if self.agrees:
            return f"The predicted waiting times {passage} lie in the data's 95 % band."
        worst = int(np.nanargmax(np.abs(self._excess)))
        time = self.times[worst]
        return (
            f"The predicted waiting times {passage} do not lie in the data's 95 % band. After "
            f"{format_time(time, self.timestep_ps)}, {1 - self.observed(time):.0%} have arrived, and the model expects "
            f"{1 - self.predicted(time):.0%}. A large gap means that the mean hides two kinds of passage."
        )

    def records(self) -> list[Record]:
        """Return the observed share with its band, and the predicted one, at each of ``times``."""
        return self._records_at(self.times)

    def _records_at(self, times: Array) -> list[Record]:
        label = "time in ps" if self.timestep_ps else "time in frames"
        curves = self.observed(times), *self.interval(times), self.predicted(times)
        rows = []
        for time, observed, low, high, predicted in zip(times, *curves, strict=True):
            row = record("share still waiting", observed, low, high, **{label: time * (self.timestep_ps or 1)})
            rows.append(row | {"predicted": predicted})
        return rows

    def table(self) -> TextTable:
        """Tabulate both curves at a few times."""
        times = np.unique(np.geomspace(max(1, self.times[-1] / 100), self.times[-1], SHOWN_TIMES).round())
        predicted = "" if np.isnan(self.rates.mfpt) else "{predicted:.0%}"
        rows = []
        for time, row in zip(times, self._records_at(times), strict=True):
            shares = cells(row, "{estimate:.0%}", "{low:.0%} to {high:.0%}", predicted)
            rows.append([format_time(time, self.timestep_ps), *shares])
        medians = [time_or_blank(median, self.timestep_ps) for median in (self.observed_median, self.median)]
        rows.append(["median wait", medians[0], "", medians[1]])
        title = (
            f"Still waiting: {counted(len(self.lengths), 'wait')}, of which {self.arrives.sum():,} end in the target"
        )
        return TextTable(title, ["after", "in the data", "95 % band", "by the model"], rows, [self.verdict])
