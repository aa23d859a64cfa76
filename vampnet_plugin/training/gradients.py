"""From the slope of a loss at the outputs to its gradient with respect to all weights, as one vector."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from vampnet_plugin.training.conditioning import ConditionedLinear
from vampnet_plugin.training.forward import Linear, is_linear, layers_of, weight_of
from vampnet_plugin.training.lobes import Lobes, Softmax

Slope = Callable[[Tensor], Tensor]  # of the loss, at given outputs; both are shaped (outputs, frames)
Gradient = Callable[[Tensor, Slope], Tensor]  # on given frames


def trainable(lobes: nn.Module) -> list[Tensor]:
    """The weights, in the order of the gradient."""
    return [parameter for parameter in lobes.parameters() if parameter.requires_grad]


def gradient_of(lobes: Lobes) -> Gradient:
    """Written out for our own network, whose operations are so short that autograd would double their cost."""
    layers = list(layers_of(lobes.first))
    has_softmax = type(layers[-1]) is Softmax
    stack = layers[:-1] if has_softmax else layers
    linear, between = stack[::2], stack[1::2]
    is_own = all(map(is_linear, linear)) and [type(layer) for layer in between] == [nn.SiLU] * (len(linear) - 1)
    return Backpropagation(linear, has_softmax) if is_own and lobes.second is None else by_autograd(lobes)


def by_autograd(lobes: Lobes) -> Gradient:
    """For any lobes."""
    weights = trainable(lobes)

    def gradient(frames: Tensor, slope: Slope) -> Tensor:
        outputs = lobes(frames).T
        found = torch.autograd.grad(outputs, weights, slope(outputs.detach()), materialize_grads=True)
        return torch.cat([each.reshape(-1) for each in found])

    return gradient


class Backpropagation:
    """For linear layers with SiLU between them. Call it with autograd off; each call overwrites the last result."""

    def __init__(self, layers: list[Linear], has_softmax: bool) -> None:
        weights = trainable(nn.Sequential(*layers))
        self._gradient = weights[0].new_empty(sum(each.numel() for each in weights))
        views = iter(self._gradient.split([each.numel() for each in weights]))
        self._first, *later = layers
        self._first_parts, *self._later_parts = (
            [next(views).view_as(each) for each in layer.parameters()] for layer in layers
        )
        *self._hidden_biases, last_bias = (layer.bias.detach() for layer in layers)
        self._last_bias, self._later_weights = last_bias[:, None], [weight_of(layer).detach() for layer in later]
        self._has_softmax, self._one = has_softmax, self._gradient.new_ones(())

    def __call__(self, frames: Tensor, slope: Slope) -> Tensor:
        *hidden_weights, last_weight = weight_of(self._first), *self._later_weights
        values, hidden = frames, []
        # With one row per frame, the weights' gradients multiply up to four times faster on Intel's processors.
        for bias, weight in zip(self._hidden_biases, hidden_weights, strict=True):
            values = torch.addmm(bias, values, weight.T)
            gates = values.sigmoid()  # kept, since SiLU's own derivative would compute them again
            hidden.append((values.mul_(gates), gates))
        outputs = torch.addmm(self._last_bias, last_weight, values.T)
        upstream = (_through_softmax(outputs, slope) if self._has_softmax else slope(outputs)).T
        for weight, (by_weight, by_bias) in zip(self._later_weights[::-1], self._later_parts[::-1], strict=True):
            units, gates = hidden.pop()
            torch.sum(upstream, 0, out=by_bias)
            torch.mm(upstream.T, units, out=by_weight)
            derivatives = torch.lerp(units, self._one, gates, out=gates)
            upstream = torch.mm(upstream, weight, out=units).mul_(derivatives)
        by_weight, by_bias = self._first_parts
        torch.sum(upstream, 0, out=by_bias)
        if isinstance(self._first, ConditionedLinear):
            self._first.pull_back(torch.mm(upstream.T, frames), by_weight)
        else:
            torch.mm(upstream.T, frames, out=by_weight)
        return self._gradient


def _through_softmax(logits: Tensor, slope: Slope) -> Tensor:
    outputs = logits.softmax(0)
    upstream = slope(outputs) * outputs
    return upstream.addcmul_(outputs, upstream.sum(0), value=-1)
