"""A first layer that starts from what linear statistics already know about the features."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.screening import MAX_COLUMNS, chunks, sample_of, strongest

TOTAL_VARIANCE = 16.0
RIDGES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0)


def _covariances(pairs: PairSet, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The instantaneous and the lagged covariance of ``columns``."""
    instant, lagged = torch.zeros(2, len(columns), len(columns), dtype=torch.float64)
    mean = torch.zeros(len(columns), dtype=torch.float64)
    for x, y in chunks(pairs, columns):
        instant += x.T @ x
        lagged += x.T @ y
        mean += x.sum(0)
    centre = torch.outer(mean, mean) / len(pairs) ** 2
    return instant / len(pairs) - centre, lagged / len(pairs) - centre


def _leading_directions(lagged: Tensor, n_directions: int) -> Tensor:
    """The leading left singular vectors."""
    if len(lagged) <= 4 * n_directions:
        return torch.linalg.svd(lagged).U[:, :n_directions]  # type: ignore[no-any-return]
    return torch.svd_lowrank(lagged, q=2 * n_directions, niter=4)[0][:, :n_directions]


def _held_out_correlations(candidates: Tensor, pairs: PairSet, columns: Tensor) -> Tensor:
    """For ``(ridges, columns, directions)`` candidates, each set's singular values on ``pairs``."""
    ends = [torch.stack([x @ candidates, y @ candidates]) for x, y in chunks(pairs, columns)]
    projected = torch.cat(ends, dim=2).double()
    x, y = torch.linalg.qr(projected - projected.mean(dim=2, keepdim=True)).Q
    return torch.linalg.svdvals(x.mT @ y)  # type: ignore[no-any-return]


class LayerShape(NamedTuple):
    """The layer's units, its slow coordinates, the variance below which it does not whiten, and its decay rate."""

    width: int
    n_slow: int
    whitening_ridge: float
    decay_rate: float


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

    def __init__(self, train: PairSet, validation: PairSet | None, gains: Tensor, shape: LayerShape) -> None:
        super().__init__()
        width, n_slow, whitening_ridge, self.decay_rate = shape
        columns = strongest(gains, MAX_COLUMNS)
        instant, lagged = _covariances(sample_of(train, 50_000), columns)
        scale = gains[columns].double()
        variances, axes = torch.linalg.eigh(instant * torch.outer(scale, scale))
        variances, axes = variances.clamp(min=0).float(), axes.float()
        gained_axes = gains[columns, None] * axes
        lagged = gained_axes.T @ lagged.float() @ gained_axes

        candidates = []
        for ridge in RIDGES:
            shrink = (variances + ridge).rsqrt()[:, None]
            directions = shrink * _leading_directions(shrink * lagged * shrink.T, n_slow)
            candidates.append(gained_axes @ directions / (variances @ directions**2).clamp(min=1e-4).sqrt())
        held = (train if validation is None else validation).thinned(5000)
        merits = _held_out_correlations(torch.stack(candidates), held, columns).square().sum(dim=1)
        slow = torch.zeros(len(gains), candidates[0].shape[1])
        slow[columns] = candidates[int(merits.argmax())]

        whitening = gained_axes * (variances + whitening_ridge).rsqrt() @ axes.T
        gains = gains.index_fill(0, columns, 0.0)
        total = (variances / (variances + whitening_ridge)).sum() + gains.square().sum()
        volume = (TOTAL_VARIANCE / total).clamp(max=1).sqrt()
        for name, value in [
            ("columns", columns),
            ("slow", slow),
            ("gains", volume * gains),
            ("whitening", volume * whitening),
        ]:
            self.register_buffer(name, value)
        spread = float(slow.shape[1] + volume**2 * total) ** -0.5
        self.on_slow = nn.Parameter(spread * torch.randn(width, slow.shape[1]))
        self.on_features = nn.Parameter(spread * torch.randn(width, len(gains)))
        self.bias = nn.Parameter(torch.empty(width).uniform_(-1, 1))

    def weight(self) -> Tensor:
        """The weights on the standardised features."""
        if len(self.columns) == len(self.gains):
            return torch.addmm(self.on_features @ self.whitening.T, self.on_slow, self.slow.T)
        weight = torch.addmm(self.on_features * self.gains, self.on_slow, self.slow.T)
        return weight.index_add(1, self.columns, self.on_features[:, self.columns] @ self.whitening.T)

    def train(self, mode: bool = True) -> "ConditionedLinear":
        # Evaluation goes through many chunks with the same weights.
        self._frozen = None if mode else self.weight().detach()
        return super().train(mode)

    def forward(self, frames: Tensor) -> Tensor:
        return nn.functional.linear(frames, self.weight() if self._frozen is None else self._frozen, self.bias)

    def decay(self, learning_rate: float) -> None:
        """Shrink the weights on all but the slow coordinates, since those are the ones that memorise frames."""
        self.on_features.mul_(1 - min(learning_rate * self.decay_rate, 0.5))

    def drop(self, is_dropped: Tensor) -> None:
        """Make the layer ignore some inputs from now on."""
        self.slow[is_dropped] = self.gains[is_dropped] = self.whitening[is_dropped[self.columns]] = 0

    def folded(self) -> nn.Linear:
        """The plain linear layer with the same outputs."""
        layer = nn.Linear(len(self.gains), len(self.bias), device=self.bias.device)
        layer.load_state_dict({"weight": self.weight().detach(), "bias": self.bias.detach()})
        return layer
