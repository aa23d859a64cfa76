"""Judging weights on held-out pairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.training.batches import PairSet, joint_moments
from vampnet_plugin.training.lobes import Lobes
from vampnet_plugin.training.scores import score_of, singular_functions

MAX_SHORTFALL = 0.1
MIN_COVERAGE = 0.3


class Check(NamedTuple):
    """VAMP-2 scores, and the merit by which weights are kept."""

    train: float
    validation: float
    completed: float
    merit: float


def output_covariance(lobes: Lobes, pairs: PairSet) -> Array:
    """The joint covariance of the outputs at both ends of ``pairs``."""
    lobes.eval()
    if lobes.second is None:
        x, y = pairs.apply(lobes.first)
    else:
        x = pairs.inputs.apply(lobes.first, pairs.starts)
        y = pairs.inputs.apply(lobes.second, pairs.starts + pairs.offset)
    return joint_moments(x, y, pairs.weights)[1]


@dataclass(frozen=True)
class Monitor:
    """Scores weights on fixed training and validation pairs.

    The merit comes from validation covariances mixed with a small ``train_share`` of the training ones. A
    state that the validation pairs never visit is then judged on the training pairs, rather than looking lost.
    With ``is_capped``, no process counts as slower than in training, so that a few held-out outliers cannot win.
    """

    train: PairSet
    validation: PairSet | None
    method: str
    dim: int | None
    reported_dim: int | None
    train_share: float
    is_capped: bool = False

    def __call__(self, lobes: Lobes) -> Check:
        train = output_covariance(lobes, self.train)
        held = train if self.validation is None else output_covariance(lobes, self.validation)
        if not np.isfinite(train + held).all():
            return Check(np.nan, np.nan, np.nan, -np.inf)
        mixed = self.train_share * train + (1 - self.train_share) * held
        values = singular_functions(mixed, self.dim).values
        if self.is_capped:
            values = np.minimum(values, singular_functions(train, self.dim).values)
        return Check(
            _score(train, "VAMP2", self.reported_dim),
            np.nan if self.validation is None else _score(held, "VAMP2", self.reported_dim),
            np.nan if self.validation is None else _score(mixed, "VAMP2", self.reported_dim),
            score_of(values, self.method),
        )


def _score(covariance: Array, method: str, dim: int | None) -> float:
    return score_of(singular_functions(covariance, dim).values, method)


def contradicted_processes(lobes: Lobes, train: PairSet, validation: PairSet, is_scarce: bool) -> list[list[float]]:
    """The training and held-out correlations of the singular functions that fail on held-out pairs."""
    fitted, held = output_covariance(lobes, train), output_covariance(lobes, validation)
    if not np.isfinite(fitted + held).all():
        return []
    values, left, right = singular_functions(fitted)
    n = len(values)
    variances = np.sqrt(np.abs(np.diag(left.T @ held[:n, :n] @ left) * np.diag(right.T @ held[n:, n:] @ right)))
    correlations = np.diag(left.T @ held[:n, n:] @ right) / np.maximum(variances, 1e-12)
    allowed = MAX_SHORTFALL + 3 * np.sqrt(validation.offset / len(validation))
    # Where a function hardly varies, the held-out pairs never visit its state. With plenty of data that state is
    # rare, and they are no evidence against it; with scarce data it may as well be memorised.
    is_visited = variances > MIN_COVERAGE
    correlations = np.where(is_visited, correlations, correlations * variances)
    failed = (is_visited | is_scarce) & (values - correlations > allowed)
    return np.column_stack([values, correlations])[failed].tolist()  # type: ignore[no-any-return]
