"""Sampling error from a block bootstrap with the network fixed."""

from collections.abc import Sequence

import numpy as np
from deeptime.base import BayesianModel

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.units import format_span, format_time
from vampnet_plugin.display import Record, ShownAsTable, TextTable, record, time_record
from vampnet_plugin.exceptions import listing
from vampnet_plugin.kinetics.estimation.blocks import Resampling
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel
from vampnet_plugin.kinetics.validation.events import Events, counting_interval, counting_populations
from vampnet_plugin.kinetics.validation.held_out import HeldOut, lower_bounds

QUANTITIES = ("timescales", "stationary_distribution", "free_energies", "koopman_matrix")


def interval(samples: Array, confidence: float = 0.95) -> tuple[Array, Array]:
    """Return the central interval along the first axis. It never interpolates, so infinite timescales are safe."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence}.")
    tail = (1 - confidence) / 2
    return np.quantile(samples, tail, axis=0, method="lower"), np.quantile(samples, 1 - tail, axis=0, method="higher")


class Bootstrap(ShownAsTable, BayesianModel):  # type: ignore[misc]
    """A Koopman model and its resampled versions. Their spread is the sampling error, with the network fixed.

    Attributes
    ----------
    prior : the model of all the data
    samples : the models of the resampled data
    n_blocks, block_length : how the data was cut; the length is the mean number of pairs
    events : how often each process was seen, or None
    held_out : what unseen data said of the processes when the network was trained, or None
    longer : the same blocks at longer lags, where the intervals need them
    rates_beyond : for a corrected model, samples of one over each timescale at the next delay
    """

    resampling: Resampling
    events: Events | None = None
    held_out: HeldOut | None = None
    longer: tuple["Bootstrap", ...] = ()
    rates_beyond: Array | None = None
    timestep_ps: float | None = None

    def __init__(self, prior: KoopmanModel, samples: Sequence[KoopmanModel], n_blocks: int) -> None:
        self._prior, self._samples, self.n_blocks = prior, list(samples), n_blocks
        self.block_length = prior.moments.n_pairs / n_blocks

    @classmethod
    def of(cls, models: Sequence[KoopmanModel], resampling: Resampling) -> "Bootstrap":
        """Gather the ``models`` that were estimated for the rows of weights in ``resampling``."""
        result = cls(models[0], models[1:], resampling.weights.shape[1])
        result.resampling = resampling
        return result

    @property
    def prior(self) -> KoopmanModel:
        """The model of all the data."""
        return self._prior

    @property
    def samples(self) -> list[KoopmanModel]:
        """The models of the resampled data."""
        return self._samples

    @property
    def lagtime(self) -> int:
        """The lag in frames."""
        return self.prior.lagtime

    def timescales(self, k: int | None = None) -> tuple[Array, Array]:
        """Return the estimate and the ``(samples, k)`` resampled timescales, as deeptime's Bayesian models do."""
        return self.prior.timescales(k), np.array([sample.timescales(k) for sample in self.samples])

    @property
    def lower_bounds(self) -> Array:
        """For each timescale, whether it is only a lower bound."""
        return self.prior.has_no_bound if self.events is None else lower_bounds(self.prior, self.events, self.held_out)

    def extreme_populations(self, confidence: float = 0.95) -> Array:
        """Return rows of populations that any interval must hold, since few events cannot rule them out."""
        if self.events is None:
            return np.array([self.prior.stationary_distribution])
        return counting_populations(self.prior, self.events, confidence)

    def sampling_interval(self, quantity: str = "timescales", confidence: float = 0.95) -> tuple[Array, Array]:
        """Return the samples' interval, and at least what few events leave open."""
        low, high = interval(self.evaluate_samples(quantity), confidence)
        if self.events is None or quantity == "koopman_matrix":
            return low, high
        if quantity == "timescales":
            extremes = np.array(counting_interval(self.prior, self.events, confidence))
        else:
            extremes = self.extreme_populations(confidence)
        if quantity == "free_energies":
            logs = np.log(np.maximum(extremes, 1e-300))
            extremes = logs[:, :1] - logs
        return np.minimum(low, extremes.min(axis=0)), np.maximum(high, extremes.max(axis=0))

    def interval(self, quantity: str = "timescales", confidence: float = 0.95) -> tuple[Array, Array]:
        """Return the intervals of the timescales, the populations, the free energies or the Koopman matrix.

        The samples alone would mislead about timescales, so their interval is widened in two ways. Memorised ones are
        too long, so it reaches down to that of the held-out timescale. The delay of a corrected timescale is itself
        uncertain, so it includes the interval at the next delay, or for a plain one with few events that at a longer
        lag. A timescale that is only a lower bound has no upper end.

        Parameters
        ----------
        quantity : {"timescales", "stationary_distribution", "free_energies", "koopman_matrix"}
            Which one.
        confidence : float
            The probability that the interval is to hold.

        Returns
        -------
        low, high : array
            Timescales are in frames, and free energies in kT.
        """
        if quantity not in QUANTITIES:
            raise ValueError(f"Choose from {listing(map(repr, QUANTITIES))}, not {quantity!r}.")
        low, high = self.sampling_interval(quantity, confidence)
        if quantity != "timescales":
            return low, high
        if self.held_out is not None and len(self.held_out.samples):
            low = np.minimum(low, interval(self.held_out.samples, confidence)[0])
        elif self.held_out is not None:
            is_refuted = self.held_out.is_refuted & self.prior.is_resolved
            low = np.where(is_refuted, np.fmin(low, self.held_out.timescales), low)
        for longer in self.longer:
            later = interval(longer.evaluate_samples(quantity), confidence)[1]
            high = np.where(high > longer.lagtime / 2, np.maximum(high, later), high)
        if self.rates_beyond is not None:
            slowest, fastest = interval(self.rates_beyond, confidence)
            is_bounded = slowest > 0  # at a delay that leaves too little data, anything would be possible
            low, high = np.where(
                is_bounded, [np.fmin(low, 1 / fastest), np.fmax(high, 1 / np.abs(slowest))], [low, high]
            )
        estimate = self.prior.timescales()
        return np.minimum(low, estimate), np.where(self.lower_bounds, np.inf, np.maximum(high, estimate))

    def _population_records(self) -> list[Record]:
        shares = zip(self.prior.stationary_distribution, *self.interval("stationary_distribution"), strict=True)
        return [record("population", *share, index=state) for state, share in enumerate(shares)]

    def records(self) -> list[Record]:
        """Return the timescales, numbered from 1, and the states' populations, with their intervals."""
        times = enumerate(zip(self.prior.timescales(), *self.interval(), strict=True), start=1)
        rows = [time_record("timescale", *time, self.timestep_ps, index=index) for index, time in times]
        return rows + self._population_records()

    def table(self) -> TextTable:
        """Tabulate the timescales and populations with their intervals."""
        rows = []
        for index, (time, low, high) in enumerate(zip(self.prior.timescales(), *self.interval(), strict=True)):
            remarks = [str(self.events.counts[index])] if self.events else []
            remarks += ["not confirmed"] if self.held_out and self.held_out.is_refuted[index] else []
            span = format_span(low, high, self.timestep_ps)
            rows.append([f"timescale {index + 1}", format_time(time, self.timestep_ps), span, ", ".join(remarks)])
        shares = zip(self.prior.stationary_distribution, *self.interval("stationary_distribution"), strict=True)
        rows += [
            [f"state {i}", f"{share:.1%}", f"{low:.1%} to {high:.1%}", ""]
            for i, (share, low, high) in enumerate(shares)
        ]
        title = f"Bootstrap: {len(self.samples)} samples of {self.n_blocks} blocks"
        notes = []
        if self.held_out is not None and len(self.held_out.samples):
            notes.append("The intervals of the timescales include those on unseen trajectories.")
        notes += ["The kinetics are corrected for the states' memory."] * self.prior.is_corrected
        return TextTable(title, ["", "estimate", "95 % interval", "events"], rows, notes)
