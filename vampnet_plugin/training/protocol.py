"""How the networks of a fit are trained: the data is measured once, and that settles everything."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor, nn

from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.history import History
from vampnet_plugin.training.measurement import MOST_FEATURES, Measurement, measure, narrow
from vampnet_plugin.training.network import Network
from vampnet_plugin.training.recipes import Recipe, settled
from vampnet_plugin.training.run import Run
from vampnet_plugin.training.scout import Scout
from vampnet_plugin.training.splits import Blocks, Split, folds, split_shuffled
from vampnet_plugin.training.trainer import Trainer

VALIDATION_PAIRS = 12_000


@dataclass(frozen=True)
class Task:
    """What the user asks of the network. ``modules`` are their own lobes, if any.

    ``start`` gives the states to start from, if a search has already found them.
    """

    n_states: int
    dim: int | None
    recipe: Recipe
    modules: tuple[nn.Module, ...]
    shared_lobes: bool
    progress: bool | None
    start: Network | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Protocol:
    """Makes the reported network, and those that judge it. It owes nothing to a seed, so many fits can share it.

    ``recipes`` are that of the reported network and that of its judges.
    """

    task: Task
    recipes: tuple[Recipe, Recipe]
    pool: PairSet
    pairs: Pairs
    measurement: Measurement
    slow: Tensor
    blocks: Blocks
    scout: Scout

    @classmethod
    def of(cls, task: Task, pool: PairSet, pairs: Pairs) -> "Protocol":
        """For ``pool``, a sample of ``pairs``."""
        if task.recipe.is_conditioned and not task.modules:
            narrow(pool, pairs)
        measurement = measure(pool, pairs, task.dim or task.n_states - 1, task.recipe.is_conditioned)
        width = MOST_FEATURES if pool.inputs.products.n_kept else pool.inputs.n_plain  # which sets the batch size
        uncertainty = float(measurement.uncertainty[~measurement.screening.is_idle].mean())
        recipes = settled(task.recipe, width, task.n_states, uncertainty, measurement.is_scarce)
        slow = measurement.linear_model(pool, task.n_states - 1)[1]
        return cls(
            task,
            recipes,
            pool,
            pairs,
            measurement,
            slow,
            Blocks(pool, pairs, slow),
            Scout(pool, measurement.screening.gains, slow, task.n_states - 1),
        )

    def split(self, rng: np.random.Generator, part: PairSet | None = None) -> tuple[PairSet, PairSet | None]:
        """The pairs of the pool, or of a ``part`` of it, to train on, and any to validate with."""
        pool, recipe = self.pool if part is None else part, self.recipes[0]
        if not recipe.validation_fraction:
            return pool, None
        if recipe.split == "shuffled":
            split = split_shuffled(pool, recipe.validation_fraction, rng)
        else:
            blocks = self.blocks if part is None else Blocks(part, self.pairs, self.slow)
            split = blocks.split(recipe.validation_fraction, rng)
        return split if split.is_usable else (pool, None)

    def folds(self) -> list[Split]:
        """Each part of the data held out in turn."""
        return folds(self.pool, self.pairs, self.slow)

    def run(self, train: PairSet, held: PairSet | None, rng: np.random.Generator, history: History | None) -> Run:
        """A run still to be trained. The one with a ``history`` is the reported one."""
        task, validation, recipe = self.task, held and held.affordable(VALIDATION_PAIRS), self.recipes[history is None]
        trainer = Trainer(recipe, task.n_states, task.dim, train, validation, rng, history or History(), task.progress)
        return Run(trainer, self.measurement, self.scout, task.modules, task.shared_lobes, task.start)
