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
    gains: Tensor
    whitening: Tensor
    slow: Tensor

    def __init__(
        self, width: int, slow: Tensor, gains: Tensor, noise: Tensor, columns: Tensor, covariance: Tensor, is_open: bool
    ) -> None:
        """``slow``, ``gains`` and the variances of the ``noise`` cover all inputs, ``covariance`` only ``columns``.

        Unless it ``is_open``, the layer starts as a function of the slow coordinates alone.
        """
        super().__init__()
        self._whitens_all = len(columns) == len(gains)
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
            ("slow", slow),
            ("gains", volume * gains),
            ("whitening", volume * whitening),
        ]:
            self.register_buffer(name, value)
        spread = float(slow.shape[1] + is_open * volume**2 * total) ** -0.5
        self.on_slow = nn.Parameter(spread * torch.randn(width, slow.shape[1]))
        self.on_features = nn.Parameter(is_open * spread * torch.randn(width, len(gains)))
        self.bias = nn.Parameter(torch.empty(width).uniform_(-1, 1))

    def weight(self) -> Tensor:
        """The weights on the standardised features."""
        on_features, whitening = self.on_features, self.whitening
        if self._whitens_all:
            weight = on_features @ whitening.T
        else:
            weight = (on_features * self.gains).index_add(1, self.columns, on_features[:, self.columns] @ whitening.T)
        return weight.addmm_(self.on_slow, self.slow.T)

    def pull_back(self, by_weight: Tensor, by_slow: Tensor, by_features: Tensor) -> None:
        """Write the gradients for ``on_slow`` and ``on_features``, from that for :meth:`weight`."""
        torch.mm(by_weight, self.slow, out=by_slow)
        if self._whitens_all:
            torch.mm(by_weight, self.whitening, out=by_features)
        else:
            whitened = by_weight[:, self.columns] @ self.whitening
            torch.mul(by_weight, self.gains, out=by_features).index_add_(1, self.columns, whitened)

    def forward(self, frames: Tensor) -> Tensor:
        return nn.functional.linear(frames, self.weight(), self.bias)

    def drop(self, is_dropped: Tensor) -> None:
        """Make the layer ignore some inputs from now on."""
        self.slow[is_dropped] = self.gains[is_dropped] = self.whitening[is_dropped[self.columns]] = 0

    def folded(self) -> nn.Linear:
        """The plain linear layer with the same outputs."""
        layer = nn.Linear(len(self.gains), len(self.bias), device=self.bias.device)
        layer.load_state_dict({"weight": self.weight().detach(), "bias": self.bias.detach()})
        return layer
