"""Sampling error from a block bootstrap with the network fixed."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from deeptime.base import BayesianModel
from scipy.special import stdtrit

from vampnet_plugin.arrays import Array, Indices
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.data.units import format_time
from vampnet_plugin.display import ShownAsTable, TextTable
from vampnet_plugin.exceptions import whole_number
from vampnet_plugin.kinetics.events import Events
from vampnet_plugin.kinetics.koopman import KoopmanModel, estimate
from vampnet_plugin.kinetics.moments import Moments

BLOCK_TIMESCALES = 5
MIN_BLOCKS, MAX_BLOCKS = 50, 400
FEWEST_BLOCKS = 5


def interval(samples: Array, confidence: float = 0.95) -> tuple[Array, Array]:
    """The central interval along the first axis. It never interpolates, so infinite timescales are safe."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence}.")
    tail = (1 - confidence) / 2
    return np.quantile(samples, tail, axis=0, method="lower"), np.quantile(samples, 1 - tail, axis=0, method="higher")


def block_edges(pairs: Pairs, slowest: float, block_length: int | None = None) -> Indices:
    """Cut the data into blocks of several correlation times, in frames; short trajectories stay whole.

    Blocks are shorter where fewer than :data:`MIN_BLOCKS` would remain. That is sound for a Markovian model,
    whose prediction errors are uncorrelated however slow its states are.
    """
    if block_length is None:
        n_blocks = int(
            np.clip(len(pairs) / (BLOCK_TIMESCALES * max(slowest, 2 * pairs.offset)), MIN_BLOCKS, MAX_BLOCKS)
        )
        n_blocks = min(n_blocks, len(pairs) // (2 * pairs.offset))
    else:
        n_blocks = len(pairs) // block_length
    edges = pairs.block_edges(max(n_blocks, 1))
    if len(edges) <= FEWEST_BLOCKS:
        raise ValueError(
            f"{len(pairs):,} pairs at a lag of {pairs.offset} give fewer than {FEWEST_BLOCKS} blocks, too few for "
            "error bars. Use more data, a shorter lag or shorter blocks, or n_samples=0 where that is offered."
        )
    return edges


def block_weights(n_blocks: int, n_samples: int, seed: int | None) -> Array:
    """Random weights for the blocks, one row per sample.

    They are continuous (Rubin's Bayesian bootstrap), so no sample loses a state that only one block visits.
    Their spread is raised just enough to turn a normal interval into Student's, which few blocks call for.
    """
    whole_number("n_samples", n_samples, 2)
    concentration = (1 - 1 / n_blocks) * (1.96 / stdtrit(n_blocks - 1, 0.975)) ** 2 - 1 / n_blocks
    return np.random.default_rng(seed).gamma(concentration, size=(n_samples, n_blocks))


class Bootstrap(ShownAsTable, BayesianModel):  # type: ignore[misc]
    """A Koopman model and its resampled versions. Their spread is the sampling error, with the network fixed.

    Attributes
    ----------
    prior : the model of all the data
    samples : the models of the resampled data
    n_blocks, block_length : how the data was cut; the length is the mean number of pairs
    events : how often each process was seen, or None
    """

    events: Events | None = None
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

    def interval(self, quantity: str = "timescales", confidence: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds of "timescales", "stationary_distribution" or "koopman_matrix"."""
        if quantity not in ("timescales", "stationary_distribution", "koopman_matrix"):
            raise ValueError(f"Choose 'timescales', 'stationary_distribution' or 'koopman_matrix', not {quantity!r}.")
        return interval(self.evaluate_samples(quantity), confidence)

    def table(self) -> TextTable:
        """The timescales and populations with their intervals."""
        rows = []
        for index, times in enumerate(zip(self.prior.timescales(), *self.interval(), strict=True)):
            time, low, high = (format_time(frames, self.timestep_ps) for frames in times)
            rows.append(
                [
                    f"timescale {index + 1}",
                    time,
                    f"{low} to {high}",
                    str(self.events.counts[index]) if self.events else "",
                ]
            )
        shares = zip(self.prior.stationary_distribution, *self.interval("stationary_distribution"), strict=True)
        rows += [
            [f"state {i}", f"{share:.1%}", f"{low:.1%} to {high:.1%}", ""]
            for i, (share, low, high) in enumerate(shares)
        ]
        title = f"Bootstrap: {len(self.samples)} samples of {self.n_blocks} blocks"
        return TextTable(title, ["", "estimate", "95 % sampling error", "events"], rows)
