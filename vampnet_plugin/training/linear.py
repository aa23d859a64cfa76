"""The slowest linear combinations of the inputs: cheap to solve for, and so cheap to cross-validate."""

from typing import NamedTuple

import torch
from torch import Tensor

from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.screening import chunks


class Sums(NamedTuple):
    """Sums over pairs ``(x, y)`` of 1, ``x``, ``x x^T`` and ``x y^T``. Sums of a part can be taken from the whole."""

    n_pairs: Tensor
    first: Tensor
    instant: Tensor
    lagged: Tensor

    @classmethod
    def over(cls, pairs: PairSet, columns: Tensor) -> "Sums":
        """Of these columns of the inputs."""
        first, (instant, lagged) = torch.zeros(len(columns)), torch.zeros(2, len(columns), len(columns))
        for x, y in chunks(pairs, columns):
            first += x.sum(0)
            instant.addmm_(x.T, x)
            lagged.addmm_(x.T, y)
        return cls(torch.tensor(float(len(pairs))), first, instant, lagged)

    def plus(self, other: "Sums") -> "Sums":
        """The sums over both sets of pairs."""
        return Sums(*map(torch.add, self, other))

    def without(self, part: "Sums") -> "Sums":
        """The sums over the other pairs."""
        return Sums(*map(torch.sub, self, part))

    def covariances(self) -> tuple[Tensor, Tensor]:
        """The mean-free instantaneous and lagged covariance."""
        mean = self.first / self.n_pairs
        return (self.instant / self.n_pairs).addr_(mean, -mean), (self.lagged / self.n_pairs).addr_(mean, -mean)


def slow_directions(instant: Tensor, lagged: Tensor, ridge: Tensor, n_directions: int) -> Tensor:
    """The coefficients, one column each, of the slowest combinations, scaled to unit variance.

    They are ``L^-T u`` for the leading left singular vectors ``u`` of ``L^-1 C0t L^-T``, where
    ``L L^T = C00 + diag(ridge)``. This is VAMP (Wu and Noé, J. Nonlinear Sci. 30, 23, 2020) with a ridge per input.
    """
    factor = torch.linalg.cholesky(instant.double() + ridge.diag()).float()
    half = torch.linalg.solve_triangular(factor, lagged, upper=False)
    whitened = torch.linalg.solve_triangular(factor.T, half, upper=True, left=False)
    n_trials = 2 * n_directions + 10
    if len(whitened) <= 2 * n_trials:
        vectors = torch.linalg.svd(whitened).U
    else:
        vectors = torch.svd_lowrank(whitened, q=n_trials, niter=6)[0]
    directions: Tensor = torch.linalg.solve_triangular(factor.T, vectors[:, :n_directions], upper=True)
    return directions / (directions * (instant @ directions)).sum(0).clamp(min=1e-4).sqrt()
