"""The one training loop. Every recipe and every stage is a configuration of it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from vampnet_plugin.progress import progress_bar
from vampnet_plugin.training.gradients import Backpropagation, Slope, gradient_of, trainable
from vampnet_plugin.training.history import History
from vampnet_plugin.training.lobes import Lobes
from vampnet_plugin.training.validation import Check

Lesson = tuple[Tensor, Slope]  # the frames of one step, and the loss on them
BETA1, EPSILON = 0.9, 1e-8  # Kingma and Ba (2015)
COLLAPSE = 0.5  # losing this share of the best merit counts as divergence


@dataclass(frozen=True)
class Schedule:
    """When to check, when to cut the learning rate and when to stop.

    After ``patience`` checks without a gain of ``min_gain`` the rate is multiplied by ``cut``. The run has
    converged when that is due again after ``max_cuts`` cuts; with ``max_cuts=None`` it takes all its steps.
    """

    learning_rate: float
    max_steps: int
    check_every: int
    patience: int
    cut: float
    max_cuts: int | None
    min_gain: float = 0.0
    beta2: float = 0.999
    clip: float | None = None  # a gradient is cut to this multiple of the usual norm
    cool_down: int = 0  # steps after convergence over which the rate falls to zero, to average out the batches' noise
    warm_up: int = 1  # steps over which the rate rises, so that Adam's first jolts spare a good start
    is_cut_short: bool = False  # ``max_steps`` ends the run before the epochs that were asked for


class Adam:
    """Adam on all weights as one vector. ``torch.optim`` first imports the compiler, which takes longer than a fit.

    ``penalties`` give, for some weights, the factor of their squares in the loss.
    """

    def __init__(self, lobes: Lobes, schedule: Schedule, penalties: dict[Tensor, float]) -> None:
        self.parameters, self._schedule = trainable(lobes), schedule
        self._weights = torch.cat([weight.detach().reshape(-1) for weight in self.parameters])
        nn.utils.vector_to_parameters(self._weights, self.parameters)  # they are now views of the vector
        self._gradient, self._decay = gradient_of(lobes), None
        if penalties:
            self._decay = torch.cat([w.new_full((w.numel(),), 2 * penalties.get(w, 0.0)) for w in self.parameters])
        self.reset()

    def reset(self) -> None:
        """Forget the moments."""
        self._usual_norm, self._n_steps = 0.0, 0
        self._mean, self._square = torch.zeros_like(self._weights), torch.zeros_like(self._weights)

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """Take steps in this block, many at a time since entering it is slow. They report divergence themselves."""
        with torch.inference_mode(isinstance(self._gradient, Backpropagation)), np.errstate(all="ignore"):
            yield

    def step(self, lesson: Lesson, learning_rate: float) -> bool:
        """Descend; if the gradient is not finite, change nothing and return False."""
        gradient, beta2, clip = self._gradient(*lesson), self._schedule.beta2, self._schedule.clip
        if self._decay is not None:
            gradient = gradient.addcmul(self._decay, self._weights)
        norm = math.sqrt(gradient.dot(gradient))
        if not math.isfinite(norm):
            return False
        if clip is not None:
            limit = clip * (self._usual_norm or norm)
            gradient = gradient if norm <= limit else gradient * (limit / norm)
            self._usual_norm = 0.9 * (self._usual_norm or norm) + 0.1 * min(norm, limit)
        self._n_steps += 1
        self._mean.lerp_(gradient, 1 - BETA1)
        self._square.lerp_(gradient * gradient, 1 - beta2)
        unbiased = math.sqrt(1 - beta2**self._n_steps)
        size = learning_rate * unbiased / (1 - BETA1**self._n_steps)
        self._weights.addcdiv_(self._mean, self._square.sqrt().add_(EPSILON * unbiased), value=-size)
        return True

    def release(self) -> None:
        """Give each weight its own memory again."""
        for weight in self.parameters:
            weight.data = weight.data.clone()


def run_stage(
    name: str,
    lobes: Lobes,
    lessons: Iterator[Lesson],
    monitor: Callable[[Lobes], Check],
    schedule: Schedule,
    history: History,
    progress: bool | None,
    penalties: dict[Tensor, float] | None = None,
) -> None:
    """Train ``lobes`` in place. However the stage ends, an interrupt included, they hold their best weights."""
    optimizer = Adam(lobes, schedule, penalties or {})
    rate, cuts, stale, step = schedule.learning_rate, 0, 0, 0
    steps_before = history.steps[-1] if history.steps else 0
    best, best_merit, last_gain = _snapshot(lobes), -math.inf, -math.inf
    history.converged = False
    bar = progress_bar(name, schedule.max_steps if schedule.max_cuts is None else None, " steps", progress)
    try:
        while True:
            check = monitor(lobes)
            history.record(steps_before + step, name, check.train, check.validation, check.completed, rate)
            if check.merit > best_merit:
                best, best_merit, history.best = _snapshot(lobes), check.merit, len(history.steps) - 1
            stale = 0 if check.merit > last_gain + schedule.min_gain else stale + 1
            last_gain = check.merit if stale == 0 else last_gain
            diverged = check.merit < COLLAPSE * best_merit
            if not diverged and stale >= schedule.patience:
                if cuts == schedule.max_cuts:
                    history.converged = True
                    break
                rate, cuts, stale = rate * schedule.cut, cuts + 1, 0
            if step >= schedule.max_steps:
                history.converged = schedule.max_cuts is None and not schedule.is_cut_short
                return
            bar.set_postfix_str(f"VAMP-2 {check.train:.3f}, validation {check.validation:.3f}", refresh=False)
            lobes.train()
            with optimizer.stepping():
                for _ in range(min(schedule.check_every, schedule.max_steps - step)):
                    if diverged:
                        lobes.load_state_dict(best)
                        optimizer.reset()
                        rate, stale, history.recoveries = rate * schedule.cut, 0, history.recoveries + 1
                    diverged = not optimizer.step(next(lessons), rate * min(1, (step + 1) / schedule.warm_up))
                    step += 1
            bar.update(step - bar.n)
        if n_steps := min(schedule.cool_down, schedule.max_steps - step):
            lobes.load_state_dict(best)
            lobes.train()
            with optimizer.stepping():
                for left in range(n_steps, 0, -1):
                    optimizer.step(next(lessons), rate * left / n_steps)
            check = monitor(lobes)
            history.record(steps_before + step + n_steps, name, check.train, check.validation, check.completed, 0.0)
            diverged = check.merit < COLLAPSE * best_merit
            history.recoveries += diverged
            # The best of several noisy merits is merely the luckiest; keeping its uncooled weights makes seeds differ.
            if not diverged:
                best, history.best = _snapshot(lobes), len(history.steps) - 1
    finally:
        optimizer.release()
        lobes.load_state_dict(best)
        lobes.eval()
        bar.close()


def _snapshot(lobes: Lobes) -> dict[str, Tensor]:
    return {name: value.clone() for name, value in lobes.state_dict().items()}
