"""A first layer that starts from what linear statistics already know about the features."""

import torch
from torch import Tensor, nn

TOTAL_VARIANCE = 16.0
WHITENING_RIDGE = 0.1  # fainter directions are not blown up


class ConditionedLinear(nn.Module):
    """A linear layer whose weights are learned in better coordinates than the raw features'.

    Its inputs are, in effect, the slowest linear combinations of the features, next to all features after
    quietening the memoryless ones and whitening. :meth:`folded` gives the equal plain layer.
    """

    columns: Tensor
    basis: Tensor  # over the columns: the slow directions, followed by the whitened ones
    gains: Tensor  # of the other inputs
    slow: Tensor

    def __init__(
        self, width: int, slow: Tensor, gains: Tensor, noise: Tensor, columns: Tensor, covariance: Tensor, is_open: bool
    ) -> None:
        """``slow``, ``gains`` and the variances of the ``noise`` cover all inputs, ``covariance`` only ``columns``.

        ``slow`` is zero outside ``columns``. Unless it ``is_open``, the layer starts as a function of the slow
        coordinates alone.
        """
        super().__init__()
        gains = gains / (1 + noise).sqrt()
        scale = gains[columns]
        variances, axes = torch.linalg.eigh((covariance + noise[columns].diag()) * torch.outer(scale, scale))
        variances = variances.clamp(min=0)
        whitening = scale[:, None] * axes * (variances + WHITENING_RIDGE).rsqrt() @ axes.T
        gains = gains.index_fill(0, columns, 0.0)
        total = (variances / (variances + WHITENING_RIDGE)).sum() + gains.square() @ (1 + noise)
        volume = (TOTAL_VARIANCE / total).clamp(max=1).sqrt()
        slow = slow / (1 + noise @ slow.square()).sqrt()
        for name, value in [
            ("columns", columns),
            ("basis", torch.cat([slow[columns], volume * whitening], dim=1)),
            ("gains", volume * gains),
            ("slow", slow),
        ]:
            self.register_buffer(name, value)
        spread = float(slow.shape[1] + is_open * volume**2 * total) ** -0.5
        on_slow = spread * torch.randn(width, slow.shape[1])
        on_inputs = is_open * spread * torch.randn(width, len(gains))
        self.on_basis = nn.Parameter(torch.cat([on_slow, on_inputs[:, columns]], dim=1))
        self.on_others = nn.Parameter(on_inputs) if len(columns) < len(gains) else None
        self.bias = nn.Parameter(torch.empty(width).uniform_(-1, 1))

    def weight(self) -> Tensor:
        """The weights on the standardised features."""
        on_columns = self.on_basis.mm(self.basis.T)
        if self.on_others is None:
            return on_columns
        return (self.on_others * self.gains).index_copy_(1, self.columns, on_columns)

    def pull_back(self, by_weight: Tensor, by_basis: Tensor, by_others: Tensor | None = None) -> None:
        """Write the gradients for ``on_basis`` and any ``on_others``, from that for :meth:`weight`."""
        if by_others is not None:
            torch.mul(by_weight, self.gains, out=by_others)
            by_weight = by_weight[:, self.columns]
        torch.mm(by_weight, self.basis, out=by_basis)

    def forward(self, frames: Tensor) -> Tensor:
        return nn.functional.linear(frames, self.weight(), self.bias)

    def drop(self, is_dropped: Tensor) -> None:
        """Make the layer ignore some inputs from now on."""
        self.gains[is_dropped] = self.basis[is_dropped[self.columns]] = 0

    def folded(self) -> nn.Linear:
        """The plain linear layer with the same outputs."""
        layer = nn.Linear(len(self.gains), len(self.bias), device=self.bias.device)
        layer.load_state_dict({"weight": self.weight().detach(), "bias": self.bias.detach()})
        return layer
