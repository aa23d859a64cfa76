"""The pass through a stack of layers, with one column per frame: so few outputs multiply much faster that way."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from vampnet_plugin.training.conditioning import ConditionedLinear
from vampnet_plugin.training.lobes import Softmax

Function = Callable[[Tensor], Tensor]  # of frames, with one row for each
Linear = ConditionedLinear | nn.Linear


def layers_of(function: Function) -> Iterator[Any]:
    """What ``function`` applies in turn; anything but a plain sequence is a single layer."""
    if type(function) is nn.Sequential:
        for child in function:
            yield from layers_of(child)
    else:
        yield function


def is_linear(layer: Any) -> bool:
    """Whether ``layer`` is linear. A subclass might do more."""
    return type(layer) in (ConditionedLinear, nn.Linear)


def weight_of(layer: Linear) -> Tensor:
    """Shaped (outputs, inputs)."""
    return layer.weight() if isinstance(layer, ConditionedLinear) else layer.weight


def _by_columns(layer: Any) -> Callable[[Tensor], Tensor]:
    if is_linear(layer):
        return partial(torch.addmm, layer.bias.detach()[:, None], weight_of(layer).detach())
    if type(layer) is nn.SiLU:
        return nn.functional.silu
    if type(layer) is Softmax:
        return partial(torch.softmax, dim=0)
    return lambda values: layer(values.T).T


def evaluator(function: Function) -> Function:
    """``function`` for many chunks of frames, between which its weights do not change."""
    layers = [_by_columns(layer) for layer in layers_of(function)]

    def evaluate(frames: Tensor) -> Tensor:
        values = frames.T
        for layer in layers:
            values = layer(values)
        return values.T

    return evaluate
