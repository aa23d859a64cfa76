"""A first layer that starts from what linear statistics already know about the features."""

import torch
from torch import Tensor, nn

TOTAL_VARIANCE = 16.0
WHITENING_RIDGE = 0.1  # fainter directions are not blown up
MAIN_DIRECTIONS = 64  # of many inputs; proteins' further ones are about equally faint
FEW_INPUTS = 3 * MAIN_DIRECTIONS  # a whole matrix over so many costs no more than two narrow ones


def _whitening(covariance: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix that scales and then whitens, given the scaled inputs' ``covariance``, and the variance it leaves."""
    variances, axes = torch.linalg.eigh(covariance)
    variances = variances.clamp(min=0)
    whitening = scale[:, None] * axes * (variances + WHITENING_RIDGE).rsqrt() @ axes.T
    return whitening, (variances / (variances + WHITENING_RIDGE)).sum()


def _factored_whitening(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """``diag(factors) (I - axes diag(cuts) axes^T)`` as these three, and the variance that it leaves.

    It whitens the main directions, and treats what they leave of each input as independent of the others.
    """
    directions, variances, _ = torch.svd_lowrank(covariance, q=min(MAIN_DIRECTIONS, len(covariance)))
    loadings = directions * variances.sqrt()
    factors = ((covariance.diagonal() - loadings.square().sum(1)).clamp(min=0) + WHITENING_RIDGE).rsqrt()
    axes, spreads, _ = torch.linalg.svd(factors[:, None] * loadings, full_matrices=False)
    left = 1 / (1 + spreads**2)
    total = len(factors) - WHITENING_RIDGE * factors.square() @ (1 - axes.square() @ (1 - left))
    return factors, axes, 1 - left.sqrt(), total


class ConditionedLinear(nn.Module):
    """A linear layer whose weights are learned in better coordinates than the raw features'.

    Its inputs are, in effect, the slowest linear combinations of the features, next to all features after
    quietening the memoryless ones and whitening. :meth:`folded` gives the equal plain layer.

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
        """``slow``, ``gains`` and the variances of the ``noise`` cover all inputs, ``covariance`` only ``columns``.

        Other inputs are not whitened. Unless it ``is_open``, the layer starts as a function of the slow coordinates.
        """
        super().__init__()
        gains, reduction = gains / (1 + noise).sqrt(), None
        slow = slow / (1 + noise @ slow.square()).sqrt()
        covariance = (covariance + noise[columns].diag()) * torch.outer(gains[columns], gains[columns])
        if len(columns) == len(gains) <= FEW_INPUTS:
            whitening, total = _whitening(covariance, gains)
        else:
            factors, axes, cuts, total = _factored_whitening(covariance)
            total = total + gains.index_fill(0, columns, 0.0).square() @ (1 + noise)
            gains[columns] *= factors
            axes = torch.zeros(len(gains), len(cuts)).index_copy_(0, columns, axes)
            whitening, reduction = -gains[:, None] * axes * cuts, torch.block_diag(torch.eye(slow.shape[1]), axes)
        volume = (TOTAL_VARIANCE / total).clamp(max=1).sqrt()
        basis = torch.cat([slow, volume * whitening], dim=1)
        for name, value in [("basis", basis), ("reduction", reduction), ("gains", volume * gains), ("slow", slow)]:
            self.register_buffer(name, value)
        spread = float(slow.shape[1] + is_open * volume**2 * total) ** -0.5
        on_slow = spread * torch.randn(width, slow.shape[1])
        self.learned = nn.Parameter(torch.cat([on_slow, is_open * spread * torch.randn(width, len(gains))], dim=1))
        self.bias = nn.Parameter(torch.empty(width).uniform_(-1, 1))

    def weight(self) -> Tensor:
        """The weights on the standardised features."""
        if self.reduction is None:
            return self.learned.mm(self.basis.T)
        return (self.learned[:, -len(self.gains) :] * self.gains).addmm_(self.learned.mm(self.reduction), self.basis.T)

    def pull_back(self, by_weight: Tensor, by_learned: Tensor) -> None:
        """Write the gradient for ``learned``, from that for :meth:`weight`."""
        if self.reduction is None:
            torch.mm(by_weight, self.basis, out=by_learned)
        else:
            torch.mm(by_weight.mm(self.basis), self.reduction.T, out=by_learned)
            by_learned[:, -len(self.gains) :].addcmul_(by_weight, self.gains)

    def forward(self, frames: Tensor) -> Tensor:
        return nn.functional.linear(frames, self.weight(), self.bias)

    def drop(self, is_dropped: Tensor) -> None:
        """Make the layer ignore some inputs from now on."""
        self.gains[is_dropped] = self.basis[is_dropped] = 0

    def folded(self) -> nn.Linear:
        """The plain linear layer with the same outputs."""
        layer = nn.Linear(len(self.gains), len(self.bias), device=self.bias.device)
        layer.load_state_dict({"weight": self.weight().detach(), "bias": self.bias.detach()})
        return layer
