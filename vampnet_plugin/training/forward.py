"""The pass through a stack of layers, with one column per frame: so few outputs multiply much faster that way."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from vampnet_plugin.training.conditioning import ConditionedLinear
from vampnet_plugin.training.lobes import Softmax

Function = Callable[[Tensor], Tensor]  # of frames, with one row for each


def layers_of(function: Function) -> Iterator[Any]:
    """What ``function`` applies in turn; anything but a plain sequence is a single layer."""
    if type(function) is nn.Sequential:
        for child in function:
            yield from layers_of(child)
    else:
        yield function


class Forward:
    """Writes out the layers of our own network, and calls any others."""

    def __init__(self, layers: list[Any]) -> None:
        self._layers = [(layer, type(layer) in (ConditionedLinear, nn.Linear)) for layer in layers]
        self._linear = [layer for layer, is_linear in self._layers if is_linear]
        self._biases = [layer.bias.detach()[:, None] for layer in self._linear]

    def weights(self) -> list[Tensor]:
        """Of the linear layers."""
        return [layer.weight() if type(layer) is ConditionedLinear else layer.weight for layer in self._linear]

    def values(self, frames: Tensor, weights: list[Tensor]) -> list[Tensor]:
        """What enters each layer, and then what leaves the last."""
        values, linear = [frames.T], zip(self._biases, weights, strict=True)
        for layer, is_linear in self._layers:
            if is_linear:
                values.append(torch.addmm(*next(linear), values[-1]))
            elif type(layer) is nn.SiLU:
                values.append(nn.functional.silu(values[-1]))
            elif type(layer) is Softmax:
                values.append(torch.softmax(values[-1], 0))
            else:
                values.append(layer(values[-1].T).T)
        return values


def evaluator(function: Function) -> Function:
    """``function`` for many chunks of frames, between which its weights do not change."""
    forward = Forward(list(layers_of(function)))
    weights = [weight.detach() for weight in forward.weights()]
    return lambda frames: forward.values(frames, weights)[-1].T
