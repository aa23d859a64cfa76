"""The one training loop. Every recipe and every stage is a configuration of it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from vampnet_plugin.progress import progress_bar
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.history import History
from vampnet_plugin.training.lobes import Lobes
from vampnet_plugin.training.validation import Check

Loss = Callable[[Lobes, PairSet, int], Tensor]  # of the lobes, a batch and the step number
COLLAPSE = 0.5  # losing this share of the best merit counts as divergence
SLACK = 0.05  # the best of several noisy merits is a little too high, so cooled weights may fall this far short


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


class Adam:
    """torch's Adam update. ``torch.optim.Adam`` first imports the compiler, which takes longer than a fit."""

    def __init__(self, lobes: nn.Module, beta2: float, clip: float | None) -> None:
        self.parameters: list[Tensor] = [p for p in lobes.parameters() if p.requires_grad]
        self.beta2, self.clip = beta2, clip
        self.reset()

    def reset(self) -> None:
        """Forget the moments."""
        self._usual_norm = 0.0
        self._means = [torch.zeros_like(p) for p in self.parameters]
        self._squares = [torch.zeros_like(p) for p in self.parameters]
        self._steps = [p.new_zeros(()) for p in self.parameters]

    def step(self, loss: Tensor, learning_rate: float) -> bool:
        """Descend on ``loss``; if it or its gradient is not finite, change nothing and return False."""
        if not math.isfinite(loss.item()):
            return False
        found = torch.autograd.grad(loss, self.parameters, allow_unused=True, materialize_grads=True)
        # The fused update reads memory in order, so a gradient must be laid out as its parameter is.
        gradients = [
            g if g.stride() == p.stride() else torch.empty_like(p).copy_(g)
            for g, p in zip(found, self.parameters, strict=True)
        ]
        norm = torch.cat([g.reshape(-1) for g in gradients]).norm().item()
        if not math.isfinite(norm):
            return False
        if self.clip is not None:
            limit = self.clip * (self._usual_norm or norm)
            gradients = gradients if norm <= limit else [g * (limit / norm) for g in gradients]
            self._usual_norm = 0.9 * (self._usual_norm or norm) + 0.1 * min(norm, limit)
        with torch.no_grad():
            adam(
                self.parameters,
                gradients,
                self._means,
                self._squares,
                [],
                self._steps,
                fused=True,
                amsgrad=False,
                beta1=0.9,
                beta2=self.beta2,
                lr=learning_rate,
                weight_decay=0.0,
                eps=1e-8,
                maximize=False,
            )
        return True


def run_stage(
    name: str,
    lobes: Lobes,
    loss: Loss,
    batches: Iterator[PairSet],
    monitor: Callable[[Lobes], Check],
    schedule: Schedule,
    history: History,
    progress: bool | None,
) -> None:
    """Train ``lobes`` in place. However the stage ends, an interrupt included, they hold their best weights."""
    optimizer = Adam(lobes, schedule.beta2, schedule.clip)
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
                history.converged = schedule.max_cuts is None
                return
            bar.set_postfix_str(f"VAMP-2 {check.train:.3f}, validation {check.validation:.3f}", refresh=False)
            lobes.train()
            for _ in range(min(schedule.check_every, schedule.max_steps - step)):
                if diverged:
                    lobes.load_state_dict(best)
                    optimizer.reset()
                    rate, stale, history.recoveries = rate * schedule.cut, 0, history.recoveries + 1
                diverged = not optimizer.step(
                    loss(lobes, next(batches), step), rate * min(1, (step + 1) / schedule.warm_up)
                )
                step += 1
            bar.update(step - bar.n)
        if n_steps := min(schedule.cool_down, schedule.max_steps - step):
            lobes.load_state_dict(best)
            lobes.train()
            for left in range(n_steps, 0, -1):
                optimizer.step(loss(lobes, next(batches), step + n_steps - left), rate * left / n_steps)
            check = monitor(lobes)
            history.record(steps_before + step + n_steps, name, check.train, check.validation, check.completed, 0.0)
            diverged = check.merit < COLLAPSE * best_merit
            history.recoveries += diverged
            # Without validation the best merit is merely the luckiest, and would make seeds differ.
            if not diverged and (math.isnan(check.validation) or check.merit > best_merit - SLACK):
                best, history.best = _snapshot(lobes), len(history.steps) - 1
    finally:
        lobes.load_state_dict(best)
        lobes.eval()
        bar.close()


def _snapshot(lobes: Lobes) -> dict[str, Tensor]:
    return {name: value.clone() for name, value in lobes.state_dict().items()}
