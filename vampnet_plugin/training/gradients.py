"""From the slope of a loss at the outputs to its gradient with respect to all weights, as one vector."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from vampnet_plugin.training.conditioning import ConditionedLinear
from vampnet_plugin.training.lobes import Lobes, Softmax

Slope = Callable[[Tensor], Tensor]  # of the loss, at given outputs; both are shaped (outputs, frames)
Gradient = Callable[[Tensor, Slope], Tensor]  # on given frames


def trainable(lobes: nn.Module) -> list[Tensor]:
    """The weights, in the order of the gradient."""
    return [parameter for parameter in lobes.parameters() if parameter.requires_grad]


def gradient_of(lobes: Lobes) -> Gradient:
    """Written out for our own network, whose operations are so short that autograd would double their cost."""
    layers = list(_layers(lobes.first))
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


def _layers(module: nn.Module) -> Iterator[nn.Module]:
    if isinstance(module, nn.Sequential):
        for child in module:
            yield from _layers(child)
    else:
        yield module


class _Backpropagation:
    """Keeps one column per frame, which suits the few outputs and spares the score a transposition."""

    def __init__(self, layers: list[nn.Module]) -> None:
        self._layers = [
            (layer, {name: weight.detach() for name, weight in layer.named_parameters()}) for layer in layers
        ]

    def __call__(self, frames: Tensor, slope: Slope) -> Tensor:
        with torch.inference_mode():
            return self._backward(*self._forward(frames), slope)

    def _forward(self, frames: Tensor) -> tuple[list[Tensor], Tensor]:
        inputs, values = [], frames.T
        for layer, own in self._layers:
            inputs.append(values)
            if own:
                weight = layer.weight() if isinstance(layer, ConditionedLinear) else own["weight"]
                values = torch.addmm(own["bias"][:, None], weight, values)
            else:
                values = torch.softmax(values, 0) if isinstance(layer, Softmax) else nn.functional.silu(values)
        return inputs, values

    def _backward(self, inputs: list[Tensor], outputs: Tensor, slope: Slope) -> Tensor:
        upstream = slope(outputs)
        found: list[Tensor] = []
        for (layer, own), values in zip(reversed(self._layers), reversed(inputs), strict=True):
            if own:
                by_weight = upstream @ values.T
                parts = layer.pulled_back(by_weight) if isinstance(layer, ConditionedLinear) else [by_weight]
                found[:0] = *(part.view(-1) for part in parts), upstream.sum(1)
                if values is not inputs[0]:
                    upstream = own["weight"].T @ upstream
            elif isinstance(layer, Softmax):
                upstream = upstream * outputs
                upstream.addcmul_(outputs, upstream.sum(0), value=-1)
            else:
                upstream = torch.ops.aten.silu_backward.default(upstream, values)
        return torch.cat(found)
