"""Equilibrium averages of any per-frame quantity, for the data and for each bootstrap sample.

Each frame gets the weight ``memberships @ c``, with ``c`` such that the states take the model's populations. This is
the Koopman reweighting of Wu et al., J. Chem. Phys. 146, 154104 (2017). It undoes where the runs were started.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from vampnet_plugin.arrays import Array, Indices
from vampnet_plugin.data.frames import spans
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.kinetics.estimation.estimates import Estimates
from vampnet_plugin.kinetics.estimation.koopman import EPSILON
from vampnet_plugin.kinetics.estimation.moments import CHUNK_PAIRS
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap, interval

Columns = Callable[[Indices], Any]  # from frame numbers to a dense or sparse matrix with one row for each


def indicators(groups: Indices, n_groups: int) -> Any:
    """Return a sparse matrix with a one in the column of each row's group. A row of group -1 stays empty."""
    rows = np.flatnonzero(groups >= 0)
    return csr_array((np.ones(len(rows)), (rows, groups[rows])), shape=(len(groups), n_groups))


class Reweighting:
    """Computes equilibrium averages. Each result has one row for each row of ``populations``.

    Parameters
    ----------
    estimates : Estimates
        The memberships, and any weights of the frames.
    bootstrap : Bootstrap
        It holds the blocks, and their weights in the data and in each sample.
    populations : array of shape (n_rows, n_states), or None
        Those of the data and of each sample. Further rows hold populations that few events cannot rule out, which are
        applied to all the data. None means that the frames' own weights already give equilibrium.
    """

    def __init__(self, estimates: Estimates, bootstrap: Bootstrap, populations: Array | None) -> None:
        self.bootstrap, resampling = bootstrap, bootstrap.resampling
        self.estimates, self.n_samples, self._populations = estimates, len(resampling.weights) - 1, populations
        self._edges = np.array([0, len(estimates.rows)]) if resampling.edges is None else resampling.edges
        n_extremes = 0 if populations is None else len(populations) - len(resampling.weights)
        self._block_weights = np.pad(resampling.weights, ((0, n_extremes), (0, 0)), constant_values=1)

    def memberships(self, frames: Indices) -> Array:
        """Return the memberships of ascending frames."""
        return np.asarray(self.estimates.rows[frames[0] : frames[-1] + 1][frames - frames[0]], dtype=np.float64)

    def _pieces(self, lag: int) -> Iterator[tuple[Array, Indices, Array]]:
        """Yield the block's weights, the frames that start a pair at ``lag``, and their weighted memberships."""
        pairs, given = Pairs(self.estimates.data.lengths, lag), self.estimates.weights
        bounds, largest = pairs.count_before(self._edges), 1 if given is None else given.max()
        for weights, first, stop in zip(self._block_weights.T, bounds[:-1], bounds[1:], strict=True):
            for piece in spans(stop - first, CHUNK_PAIRS):
                frames = pairs.starts_between(first + piece.start, first + piece.stop)
                yield (
                    weights,
                    frames,
                    self.memberships(frames) * (1 if given is None else given[frames, None] / largest),
                )

    def average(self, columns: Columns, lag: int = 0) -> Array:
        """Average the ``columns`` over the frames that lie at least ``lag`` before the end of their trajectory."""
        overlaps = sums = np.zeros(1)
        for weights, frames, weighted in self._pieces(lag):
            overlaps = overlaps + weights[:, None, None] * (weighted.T @ self.memberships(frames))
            sums = sums + weights[:, None, None] * (columns(frames).T @ weighted).T
        coefficients = np.ones(overlaps.shape[:2])
        if self._populations is not None:
            coefficients = (np.linalg.pinv(overlaps, EPSILON, hermitian=True) @ self._populations[..., None])[..., 0]
        totals = np.einsum("sk,ski->s", coefficients, overlaps)
        return np.asarray(np.einsum("sk,skm->sm", coefficients, sums) / totals[:, None])

    def bounds(self, rows: Array, confidence: float = 0.95) -> tuple[Array, Array]:
        """Return the interval of a result: that of the samples, and at least what few events leave open."""
        low, high = interval(rows[1 : 1 + self.n_samples], confidence)
        others = np.concatenate([rows[:1], rows[1 + self.n_samples :]])
        return np.minimum(low, others.min(axis=0)), np.maximum(high, others.max(axis=0))
