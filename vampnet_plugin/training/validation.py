"""Judging weights on held-out pairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.training.batches import PairSet, joint_moments
from vampnet_plugin.training.lobes import Lobes
from vampnet_plugin.training.scores import Ridge, score_of, singular_functions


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

    The merit comes from validation covariances mixed with a ``train_share`` of the training ones. A
    state that the validation pairs never visit is then judged on the training pairs, rather than looking lost.
    """

    train: PairSet
    validation: PairSet | None
    method: str
    dim: int | None
    reported_dim: int | None
    train_share: float
    ridge: Ridge = 0.0

    def __call__(self, lobes: Lobes) -> Check:
        train = output_covariance(lobes, self.train)
        held = train if self.validation is None else output_covariance(lobes, self.validation)
        if not np.isfinite(train + held).all():
            return Check(np.nan, np.nan, np.nan, -np.inf)
        mixed = self.train_share * train + (1 - self.train_share) * held
        return Check(
            _score(train, "VAMP2", self.reported_dim),
            np.nan if self.validation is None else _score(held, "VAMP2", self.reported_dim),
            np.nan if self.validation is None else _score(mixed, "VAMP2", self.reported_dim),
            score_of(singular_functions(mixed, self.dim, self.ridge).values, self.method),
        )


def _score(covariance: Array, method: str, dim: int | None) -> float:
    return score_of(singular_functions(covariance, dim).values, method)
