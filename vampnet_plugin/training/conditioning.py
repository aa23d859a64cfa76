"""A first layer that starts from what linear statistics already know about the features."""

import torch
from torch import Tensor, nn

from vampnet_plugin.training import settings


def _whitening(covariance: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``diag(scale) (covariance + ridge)^-1/2``, and the total variance that this whitening leaves."""
    variances, axes = torch.linalg.eigh(covariance)
    variances = variances.clamp(min=0)
    whitening = scale[:, None] * axes * (variances + settings.WHITENING_RIDGE).rsqrt() @ axes.T
    return whitening, (variances / (variances + settings.WHITENING_RIDGE)).sum()


def _factored_whitening(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the three parts of the whitening ``diag(factors) (I - axes diag(cuts) axes^T)``, and the variance left.

    It whitens the main directions, and treats what they leave of each input as independent of the others.
    """
    directions, variances, _ = torch.svd_lowrank(covariance, q=min(settings.MAIN_DIRECTIONS, len(covariance)))
    loadings = directions * variances.sqrt()
    factors = ((covariance.diagonal() - loadings.square().sum(1)).clamp(min=0) + settings.WHITENING_RIDGE).rsqrt()
    axes, spreads, _ = torch.linalg.svd(factors[:, None] * loadings, full_matrices=False)
    left = 1 / (1 + spreads**2)
    total = len(factors) - settings.WHITENING_RIDGE * factors.square() @ (1 - axes.square() @ (1 - left))
    return factors, axes, 1 - left.sqrt(), total


class ConditionedLinear(nn.Module):
    """A linear layer whose weights are learned in better coordinates than the raw features'.

    Its inputs are, in effect, the slowest linear combinations of the features, next to all features after
    quietening the memoryless ones and whitening. :meth:`folded` gives the equal plain layer. The construction is ours.

    For few inputs, ``basis`` holds these coordinates. For many, that matrix would cost more than the rest of a step,
    so they are ``basis @ reduction.T``, plus ``gains`` on the diagonal of the whitened ones.
    """

    basis: Tensor
    reduction: Tensor | None
    gains: Tensor
    slow: Tensor

    def __init__(
        self, width: int, slow: Tensor, gains: Tensor, noise: Tensor, columns: Tensor, covariance: Tensor, is_open: bool
    ) -> None:
        """Set up the coordinates. ``covariance`` covers only ``columns``; ``slow``, ``gains`` and ``noise`` all.

        Other inputs are not whitened. Unless it ``is_open``, the layer starts as a function of the slow coordinates.
        """
        super().__init__()
        gains, reduction = gains / (1 + noise).sqrt(), None
        slow = slow / (1 + noise @ slow.square()).sqrt()
        covariance = (covariance + noise[columns].diag()) * torch.outer(gains[columns], gains[columns])
        if len(columns) == len(gains) <= settings.FEW_INPUTS:
            whitening, total = _whitening(covariance, gains)
        else:
            factors, axes, cuts, total = _factored_whitening(covariance)
            total = total + gains.index_fill(0, columns, 0.0).square() @ (1 + noise)
            gains[columns] *= factors
            axes = torch.zeros(len(gains), len(cuts)).index_copy_(0, columns, axes)
            whitening, reduction = -gains[:, None] * axes * cuts, torch.block_diag(torch.eye(slow.shape[1]), axes)
        volume = (settings.TOTAL_VARIANCE / total).clamp(max=1).sqrt()
        basis = torch.cat([slow, volume * whitening], dim=1)
        for name, value in [("basis", basis), ("reduction", reduction), ("gains", volume * gains), ("slow", slow)]:
            self.register_buffer(name, value)
        spread = float(slow.shape[1] + is_open * volume**2 * total) ** -0.5
        on_slow = spread * torch.randn(width, slow.shape[1])
        self.learned = nn.Parameter(torch.cat([on_slow, is_open * spread * torch.randn(width, len(gains))], dim=1))
        self.bias = nn.Parameter(torch.empty(width).uniform_(-1, 1))

    def weight(self) -> Tensor:
        """Return the weights on the standardised features."""
        if self.reduction is None:
            return self.learned.mm(self.basis.T)
        return (self.learned[:, -len(self.gains) :] * self.gains).addmm(self.learned.mm(self.reduction), self.basis.T)

    def forward(self, frames: Tensor) -> Tensor:
        return nn.functional.linear(frames, self.weight(), self.bias)

    def drop(self, is_dropped: Tensor) -> None:
        """Make the layer ignore some inputs from now on."""
        self.gains[is_dropped] = self.basis[is_dropped] = 0

    def folded(self) -> nn.Linear:
        """Return the plain linear layer with the same outputs."""
        layer = nn.Linear(len(self.gains), len(self.bias), device=self.bias.device)
        layer.load_state_dict({"weight": self.weight().detach(), "bias": self.bias.detach()})
        return layer
