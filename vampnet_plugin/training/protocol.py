"""How the networks of one fit are trained: the data is measured once, and that settles everything."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor, nn

from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.history import History
from vampnet_plugin.training.measurement import Measurement, measure
from vampnet_plugin.training.recipes import Recipe, settled, steadied
from vampnet_plugin.training.run import Run
from vampnet_plugin.training.splits import Split, folds, split_blocks, split_shuffled
from vampnet_plugin.training.trainer import Trainer

VALIDATION_PAIRS = 12_000


@dataclass(frozen=True)
class Task:
    """What the user asks of the network. ``modules`` are their own lobes, if any."""

    n_states: int
    dim: int | None
    recipe: Recipe
    modules: tuple[nn.Module, ...]
    shared_lobes: bool


@dataclass(frozen=True)
class Protocol:
    """Makes the reported network, and those that judge it, in the same way."""

    task: Task
    recipe: Recipe
    pool: PairSet
    pairs: Pairs
    measurement: Measurement
    slow: Tensor
    rng: np.random.Generator
    progress: bool | None

    @classmethod
    def of(cls, task: Task, pool: PairSet, pairs: Pairs, rng: np.random.Generator, progress: bool | None) -> "Protocol":
        """For ``pool``, a sample of ``pairs``."""
        measurement = measure(pool, pairs, task.dim or task.n_states - 1, task.recipe.is_conditioned)
        recipe = settled(task.recipe, pool.inputs.frames.n_features, task.n_states, measurement.is_scarce)
        slow = measurement.linear_model(pool, task.n_states - 1)[1]
        return cls(task, recipe, pool, pairs, measurement, slow, rng, progress)

    def split(self, pool: PairSet) -> tuple[PairSet, PairSet | None]:
        """The pairs to train on, and any to validate with.

        A tenth of scarce data would pick weights at random, and be missed; there the noise alone curbs overfitting.
        """
        recipe = self.recipe
        if not recipe.validation_fraction or (self.measurement.is_scarce and recipe.noise):
            return pool, None
        if recipe.split == "shuffled":
            split = split_shuffled(pool, recipe.validation_fraction, self.rng)
        else:
            split = split_blocks(pool, self.pairs, recipe.validation_fraction, self.rng, self.slow)
        return split if split.is_usable else (pool, None)

    def folds(self) -> list[Split]:
        """Each part of the data held out in turn."""
        return folds(self.pool, self.pairs, self.slow)

    def run(self, train: PairSet, held: PairSet | None, history: History | None = None) -> Run:
        """A run still to be trained. The one with a ``history`` is the reported one."""
        task, validation = self.task, held and held.affordable(VALIDATION_PAIRS)
        recipe = steadied(self.recipe) if history is not None and self.measurement.is_scarce else self.recipe
        trainer = Trainer(
            recipe, task.n_states, task.dim, train, validation, self.rng, history or History(), self.progress
        )
        return Run(trainer, self.measurement, task.modules, task.shared_lobes)
