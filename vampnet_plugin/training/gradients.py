"""From the slope of a loss at the outputs to its gradient with respect to all weights, as one vector."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from vampnet_plugin.training.conditioning import ConditionedLinear
from vampnet_plugin.training.forward import Forward, layers_of
from vampnet_plugin.training.lobes import Lobes, Softmax

Slope = Callable[[Tensor], Tensor]  # of the loss, at given outputs; both are shaped (outputs, frames)
Gradient = Callable[[Tensor, Slope], Tensor]  # on given frames
_silu_backward = torch.ops.aten.silu_backward.grad_input


def trainable(lobes: nn.Module) -> list[Tensor]:
    """The weights, in the order of the gradient."""
    return [parameter for parameter in lobes.parameters() if parameter.requires_grad]


def gradient_of(lobes: Lobes) -> Gradient:
    """Written out for our own network, whose operations are so short that autograd would double their cost."""
    layers = list(layers_of(lobes.first))
    if lobes.second is None and all(type(x) in (ConditionedLinear, nn.Linear, nn.SiLU, Softmax) for x in layers):
        return _Backpropagation(layers)
    return by_autograd(lobes)


def by_autograd(lobes: Lobes) -> Gradient:
    """For any lobes."""
    weights = trainable(lobes)

    def gradient(frames: Tensor, slope: Slope) -> Tensor:
        outputs = lobes(frames).T
        found = torch.autograd.grad(outputs, weights, slope(outputs.detach()), materialize_grads=True)
        return torch.cat([each.reshape(-1) for each in found])

    return gradient


class _Backpropagation:
    """Each call overwrites the gradient that the last one gave."""

    def __init__(self, layers: list[nn.Module]) -> None:
        self._forward, weights = Forward(layers), trainable(nn.Sequential(*layers))
        self._gradient = weights[0].new_empty(sum(each.numel() for each in weights))
        views = iter(self._gradient.split([each.numel() for each in weights]))
        self._parts = [(layer, [next(views).view_as(each) for each in layer.parameters()]) for layer in layers]

    def __call__(self, frames: Tensor, slope: Slope) -> Tensor:
        with torch.inference_mode():
            weights = self._forward.weights()
            values = self._forward.values(frames, weights)
            self._backward(slope(values[-1]), values, weights)
        return self._gradient

    def _backward(self, upstream: Tensor, values: list[Tensor], weights: list[Tensor]) -> None:
        outputs = values.pop()
        for layer, parts in reversed(self._parts):
            inputs = values.pop()
            if parts:
                torch.sum(upstream, 1, out=parts[-1])
                if type(layer) is ConditionedLinear:
                    layer.pull_back(torch.mm(inputs, upstream.T).T, *parts[:-1])
                else:
                    torch.mm(upstream, inputs.T, out=parts[0])
                if values:
                    upstream = torch.mm(weights.pop().T, upstream)
            elif type(layer) is Softmax:
                upstream = upstream * outputs
                upstream.addcmul_(outputs, upstream.sum(0), value=-1)
            else:
                _silu_backward(upstream, inputs, grad_input=upstream)
