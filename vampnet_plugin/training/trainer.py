"""Turns a recipe and a split of the data into stages of the training loop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from vampnet_plugin.training.batches import ImportanceSampler, PairSet, shuffled_batches, with_frames
from vampnet_plugin.training.history import History
from vampnet_plugin.training.lobes import Lobes
from vampnet_plugin.training.loop import Lesson, Schedule, run_stage
from vampnet_plugin.training.recipes import Recipe
from vampnet_plugin.training.scores import Objective, Ridge, loss_slope
from vampnet_plugin.training.validation import Check, Monitor
from vampnet_plugin.training.warm_start import pair_importance

CHECK_EVERY = WARM_UP = 20
RESAMPLE_STEPS = 400  # doubles each time, so the passes over the data stay few
CLIP = 2.0
MONITOR_PAIRS = 1024
UNIFORM_MONITOR_PAIRS = 25_000
IMITATION_FRAMES, IMITATION_STEPS = 16_384, 250


@dataclass(frozen=True)
class Trainer:
    """What the stages of one run share."""

    recipe: Recipe
    n_states: int
    dim: int | None
    train: PairSet
    validation: PairSet | None
    rng: np.random.Generator
    history: History
    progress: bool | None
    ridge: Ridge = 0.0  # on the memberships; see vamp_score

    def schedule(self, max_cuts: int, min_gain: float) -> Schedule:
        """The recipe's schedule; the arguments say when a run that stops by itself has converged."""
        recipe = self.recipe
        if recipe.epochs is None:
            return Schedule(
                recipe.learning_rate,
                recipe.max_steps,
                CHECK_EVERY,
                recipe.patience,
                recipe.cut,
                max_cuts,
                min_gain,
                beta2=0.99,
                clip=CLIP,
                warm_up=WARM_UP,
            )
        epoch = max(1, len(self.train) // recipe.batch_size)
        steps = min(recipe.epochs * epoch, recipe.step_limit or math.inf)
        is_short = steps < recipe.epochs * epoch
        return Schedule(
            recipe.learning_rate, int(steps), epoch, recipe.patience, recipe.cut, None, is_cut_short=is_short
        )

    def sampler(self, coordinates: nn.Module, dim: int | None = None) -> ImportanceSampler:
        """A sampler of the training pairs that matter to the slowest ``dim`` processes in ``coordinates``."""
        if not self.recipe.importance_sampling:
            return ImportanceSampler(self.train, np.ones(len(self.train)))
        was_training = coordinates.training
        importance = pair_importance(coordinates.eval(), self.train, dim)
        coordinates.train(was_training)
        return ImportanceSampler(self.train, importance)

    def monitor(self, sampler: ImportanceSampler, method: str, dim: int | None) -> Monitor:
        """The judge of weights for a stage that optimises ``method``."""
        if self.recipe.importance_sampling:
            watched = sampler.draw(MONITOR_PAIRS, self.rng)
        else:
            watched = self.train.thinned(UNIFORM_MONITOR_PAIRS)
        reported_dim = self.dim or self.n_states - 1
        return Monitor(watched, self.validation, method, dim, reported_dim, self.recipe.train_share, self.ridge)

    def optimise(
        self,
        stage: str,
        lobes: Lobes,
        method: str,
        dim: int | None,
        schedule: Schedule,
        sampler: ImportanceSampler | None = None,
    ) -> None:
        """Maximise a score."""
        sampler = sampler or self.sampler(lobes.first, dim)
        if self.recipe.importance_sampling:
            batches = self._important_batches(sampler, lobes.first, dim)
        else:
            batches = shuffled_batches(self.train, self.recipe.batch_size, self.rng)
        crispness = 0.0 if stage == "explore" else self.recipe.crispness  # the explorer's outputs are unbounded
        monitor, lessons = self.monitor(sampler, method, dim), self._lessons(batches, method, dim, schedule, crispness)
        run_stage(stage, lobes, lessons, monitor, schedule, self.history, self.progress, self._penalties(lobes))

    def imitate(self, student: nn.Module, pairs: PairSet, targets: Tensor) -> None:
        """Fit ``student``'s first outputs to ``targets``, which belong to the first frames of ``pairs``."""
        targets = targets.to(pairs.inputs.device)
        lobes, watched = Lobes(student), np.arange(0, len(pairs), 8)
        scores = Monitor(pairs[watched], self.validation, "VAMP2", None, self.dim or self.n_states - 1, 0.0)

        def monitor(lobes: Lobes) -> Check:
            check, outputs = scores(lobes), pairs.inputs.apply(student, pairs.starts[watched])
            error = (outputs[:, : targets.shape[1]] - targets[watched].cpu()).square().sum(dim=1).mean()
            return check._replace(merit=1 / (1 + error.nan_to_num(torch.inf).item()))

        def slope(wanted: Tensor, outputs: Tensor) -> Tensor:
            errors = (outputs[: len(wanted)] - wanted) * (2 / wanted.shape[1])
            return nn.functional.pad(errors, (0, 0, 0, len(outputs) - len(wanted)))

        def lessons() -> Iterator[Lesson]:
            while True:
                rows = self.rng.integers(len(pairs), size=self.recipe.batch_size)
                yield pairs.inputs.take(pairs.starts[rows]), partial(slope, targets[rows].T)

        schedule = replace(self.schedule(0, 0.0), max_steps=IMITATION_STEPS, check_every=2 * CHECK_EVERY)
        run_stage("imitate", lobes, lessons(), monitor, schedule, self.history, self.progress)

    def _important_batches(self, sampler: ImportanceSampler, lobe: nn.Module, dim: int | None) -> Iterator[PairSet]:
        steps = RESAMPLE_STEPS
        while True:
            for _ in range(steps // CHECK_EVERY):
                yield from sampler.batches(self.recipe.batch_size, CHECK_EVERY, self.rng)
            sampler, steps = self.sampler(lobe, dim), 2 * steps

    def _lessons(
        self, batches: Iterator[PairSet], method: str, dim: int | None, schedule: Schedule, crispness: float
    ) -> Iterator[Lesson]:
        for step, (batch, frames) in enumerate(with_frames(batches)):
            current = "VAMP1" if step < self.recipe.vamp1_fraction * schedule.max_steps else method
            yield frames, partial(loss_slope, Objective(current, dim, crispness, self.ridge), batch.weights)

    def _penalties(self, lobes: Lobes) -> dict[Tensor, float]:
        recipe = self.recipe
        penalties: dict[Tensor, float] = {}
        for lobe in lobes.children() if recipe.l2_hidden or recipe.l2_output else ():
            weights: list[Tensor] = [layer.weight for layer in lobe.modules() if isinstance(layer, nn.Linear)]
            penalties |= dict.fromkeys(weights, recipe.l2_hidden) | dict.fromkeys(weights[-1:], recipe.l2_output)
        return penalties
