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
    _frozen: Tensor | None = None

    def __init__(
        self, width: int, slow: Tensor, gains: Tensor, noise: Tensor, columns: Tensor, covariance: Tensor, is_open: bool
    ) -> None:
        """``slow``, ``gains`` and the variances of the ``noise`` cover all inputs, ``covariance`` only ``columns``.

        Unless it ``is_open``, the layer starts as a function of the slow coordinates alone.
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
        if len(self.columns) == len(self.gains):
            return torch.addmm(self.on_features @ self.whitening.T, self.on_slow, self.slow.T)
        weight = torch.addmm(self.on_features * self.gains, self.on_slow, self.slow.T)
        return weight.index_add(1, self.columns, self.on_features[:, self.columns] @ self.whitening.T)

    def pulled_back(self, by_weight: Tensor) -> list[Tensor]:
        """The gradients for ``on_slow`` and ``on_features``, from that for :meth:`weight`."""
        if len(self.columns) == len(self.gains):
            return [by_weight @ self.slow, by_weight @ self.whitening]
        whitened = by_weight[:, self.columns] @ self.whitening
        return [by_weight @ self.slow, (by_weight * self.gains).index_add_(1, self.columns, whitened)]

    def train(self, mode: bool = True) -> "ConditionedLinear":
        # Evaluation goes through many chunks with the same weights.
        self._frozen = None if mode else self.weight().detach()
        return super().train(mode)

    def forward(self, frames: Tensor) -> Tensor:
        return nn.functional.linear(frames, self.weight() if self._frozen is None else self._frozen, self.bias)

    def drop(self, is_dropped: Tensor) -> None:
        """Make the layer ignore some inputs from now on."""
        self.slow[is_dropped] = self.gains[is_dropped] = self.whitening[is_dropped[self.columns]] = 0

    def folded(self) -> nn.Linear:
        """The plain linear layer with the same outputs."""
        layer = nn.Linear(len(self.gains), len(self.bias), device=self.bias.device)
        layer.load_state_dict({"weight": self.weight().detach(), "bias": self.bias.detach()})
        return layer
