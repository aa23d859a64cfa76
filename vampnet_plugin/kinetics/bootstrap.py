"""Sampling error from a block bootstrap with the network fixed."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from deeptime.base import BayesianModel
from scipy.special import stdtrit

from vampnet_plugin.arrays import Array, Indices
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.data.units import format_span, format_time
from vampnet_plugin.display import ShownAsTable, TextTable
from vampnet_plugin.exceptions import listing, whole_number
from vampnet_plugin.kinetics.events import Events, counting_interval, counting_populations, lower_bounds
from vampnet_plugin.kinetics.held_out import HeldOut
from vampnet_plugin.kinetics.koopman import KoopmanModel, estimate
from vampnet_plugin.kinetics.moments import Moments

BLOCK_TIMESCALES = 5
MIN_BLOCKS, MAX_BLOCKS = 50, 400
FEWEST_BLOCKS = 5
QUANTITIES = ("timescales", "stationary_distribution", "free_energies", "koopman_matrix")


def interval(samples: Array, confidence: float = 0.95) -> tuple[Array, Array]:
    """The central interval along the first axis. It never interpolates, so infinite timescales are safe."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence}.")
    tail = (1 - confidence) / 2
    return np.quantile(samples, tail, axis=0, method="lower"), np.quantile(samples, 1 - tail, axis=0, method="higher")


def block_edges(pairs: Pairs, slowest: float, block_length: int | None = None, weights: Array | None = None) -> Indices:
    """Cut the data into blocks of several correlation times, in frames; short trajectories stay whole.

    Blocks are shorter where fewer than :data:`MIN_BLOCKS` would remain. That is sound for a Markovian model,
    whose prediction errors are uncorrelated however slow its states are. With frame ``weights``, blocks with
    much of the variance are cut further, or a few heavy ones would be all that is resampled.
    """
    if block_length is None:
        n_blocks = int(
            np.clip(len(pairs) / (BLOCK_TIMESCALES * max(slowest, 2 * pairs.offset)), MIN_BLOCKS, MAX_BLOCKS)
        )
        n_blocks = min(n_blocks, len(pairs) // (2 * pairs.offset))
    else:
        n_blocks = len(pairs) // block_length
    edges = pairs.block_edges(max(n_blocks, 1))
    if weights is not None and block_length is None:
        edges = np.union1d(edges, _weighted_cuts(pairs, weights, edges, n_blocks))
    if len(edges) <= FEWEST_BLOCKS:
        raise ValueError(
            f"{len(pairs):,} pairs at a lag of {pairs.offset} give fewer than {FEWEST_BLOCKS} blocks, too few for "
            "error bars. Use more data, a shorter lag or shorter blocks, or n_samples=0 where that is offered."
        )
    return edges


def _variance_before(pairs: Pairs, weights: Array) -> Array:
    """The summed squares of the weights of the pairs before each pair, and of all."""
    squares = (weights[pairs.starts(np.arange(len(pairs)))] / weights.max()) ** 2
    return np.concatenate([[0], np.cumsum(squares)])


def _weighted_cuts(pairs: Pairs, weights: Array, edges: Indices, n_blocks: int) -> Indices:
    """Further cuts through the blocks that hold more than twice their share of the squared weights."""
    before, bounds = _variance_before(pairs, weights), pairs.count_before(edges)
    cuts = []
    for first, stop in pairwise(bounds):
        shares = n_blocks * (before[stop] - before[first]) / max(before[-1], 1e-300)
        n_parts = max(1, min(int(shares), (stop - first) // (2 * pairs.offset)))
        cuts += np.linspace(first, stop, n_parts, endpoint=False)[1:].tolist()
    return pairs.starts(np.array(cuts, dtype=np.int64))


def effective_blocks(pairs: Pairs, edges: Indices, weights: Array | None) -> float:
    """How many equal blocks would pin the variance down as well, by Satterthwaite's ``sum(v)^2 / sum(v^2)``."""
    if weights is None:
        return len(edges) - 1
    variances = np.diff(_variance_before(pairs, weights)[pairs.count_before(edges)])
    return float(variances.sum() ** 2 / max(variances @ variances, 1e-300))


def block_weights(n_blocks: int, n_samples: int, seed: int | None, n_effective: float | None = None) -> Array:
    """Random weights for the blocks, one row per sample.

    They are continuous (Rubin's Bayesian bootstrap), so no sample loses a state that only one block visits.
    Their spread is raised just enough to turn a normal interval into Student's, which few blocks call for.
    """
    whole_number("n_samples", n_samples, 2)
    n = max(FEWEST_BLOCKS, n_effective or n_blocks)
    concentration = (1 - 1 / n) * (1.96 / stdtrit(n - 1, 0.975)) ** 2 - 1 / n
    return np.random.default_rng(seed).gamma(concentration, size=(n_samples, n_blocks))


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
    """

    events: Events | None = None
    held_out: HeldOut | None = None
    longer: tuple["Bootstrap", ...] = ()
    timestep_ps: float | None = None

    def __init__(self, prior: KoopmanModel, samples: Sequence[KoopmanModel], n_blocks: int) -> None:
        self._prior, self._samples, self.n_blocks = prior, list(samples), n_blocks
        self.block_length = prior.moments.n_pairs / n_blocks

    @classmethod
    def from_blocks(
        cls, blocks: Moments, weights: Array, reversible: bool, memberships: Callable[..., Any] | None
    ) -> "Bootstrap":
        """One sample for each row of ``weights``."""
        prior, *samples = (estimate(blocks.combine(row), reversible, memberships) for row in (None, *weights))
        return cls(prior, samples, weights.shape[1])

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
        """The estimate and the ``(samples, k)`` resampled timescales, as deeptime's Bayesian models give them."""
        return self.prior.timescales(k), np.array([sample.timescales(k) for sample in self.samples])

    @property
    def lower_bounds(self) -> Array:
        """For each timescale, whether it is only a lower bound, since the data never shows it both ways."""
        return self.prior.plain.never_decays if self.events is None else lower_bounds(self.prior, self.events)

    def extreme_populations(self, confidence: float = 0.95) -> Array:
        """Rows of populations that any interval must hold, since few events cannot rule them out."""
        if self.events is None:
            return np.array([self.prior.stationary_distribution])
        return counting_populations(self.prior, self.events, confidence)

    def sampling_interval(self, quantity: str = "timescales", confidence: float = 0.95) -> tuple[Array, Array]:
        """The samples' interval, and at least what few events leave open."""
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
        """Lower and upper bounds of "timescales", "stationary_distribution", "free_energies" or "koopman_matrix".

        Where data is scarce, the samples alone would mislead about timescales. Memorised ones are too long, so the
        interval reaches down to that of the held-out timescale. The caution in training blurs the states, which
        shortens timescales at short lags, so it reaches up to that at a longer lag. :attr:`lower_bounds` have no end.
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
        estimate = self.prior.timescales()
        return np.minimum(low, estimate), np.where(self.lower_bounds, np.inf, np.maximum(high, estimate))

    def table(self) -> TextTable:
        """The timescales and populations with their intervals."""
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
        return TextTable(title, ["", "estimate", "95 % interval", "events"], rows, notes)
