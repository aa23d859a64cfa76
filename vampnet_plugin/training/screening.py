"""Which features, and which products of two features, remember anything over one lag."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vampnet_plugin.data.frames import spans
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.lobes import Products, signed_root

MAX_COLUMNS = 1024  # matrices cover this many features at most
MAX_PRODUCTS = 16
SAMPLE_VALUES = 7_000_000
SINGLE_SIGMAS, PRODUCT_SIGMAS = 4.5, 6.0  # beyond chance among thousands of features, or a million products
WEAK_MEMORY = 0.2
IDLE_VARIANCE = 1.0  # shared by all features that show no memory


def sample_of(pairs: PairSet, most: int) -> PairSet:
    """As many pairs as linear statistics can afford."""
    return pairs.thinned(int(np.clip(SAMPLE_VALUES // pairs.inputs.n_features, 10_000, most)))


def of_columns(frames: Tensor, columns: Tensor | None) -> Tensor:
    """These ascending columns, or all, on the CPU. Indexing would take six times as long."""
    frames = frames.cpu()
    return frames if columns is None or len(columns) == frames.shape[1] else frames.index_select(1, columns)


def chunks(pairs: PairSet, columns: Tensor | None = None) -> Iterator[tuple[Tensor, Tensor]]:
    """Both ends of the pairs, a piece at a time, on the CPU."""
    fewest = 16 if columns is None else 256  # matrices over ``columns`` need long pieces; sums need the cache
    for rows in spans(len(pairs), int(np.clip(2**18 // pairs.inputs.n_features, fewest, 4096))):
        x, y = of_columns(pairs[rows].frames(), columns).chunk(2)
        yield x, y


def strongest(values: Tensor, most: int) -> Tensor:
    """The places of the largest values, in ascending order."""
    return values.argsort(descending=True, stable=True)[:most].sort().values


def _autocorrelation(means: Tensor) -> Tensor:
    """From the means of ``x``, ``x(t)^2 / 2 + x(t + lag)^2 / 2`` and ``x(t) x(t + lag)``."""
    mean, square, lagged = means
    return torch.div(lagged - mean**2, (square - mean**2).clamp(min=1e-3)).float()


def _single_memories(pairs: PairSet) -> tuple[Tensor, Tensor]:
    """The autocorrelations of each feature and of its magnitude."""
    sums = torch.zeros(2, 3, pairs.inputs.n_features, dtype=torch.float64)
    for x, y in chunks(pairs):
        square, lagged = (x * x).addcmul_(y, y).sum(0) / 2, x * y
        sums[0] += torch.stack([(x + y).sum(0) / 2, square, lagged.sum(0)])
        sums[1] += torch.stack([x.abs_().add_(y.abs_()).sum(0) / 2, square, lagged.abs_().sum(0)])
    return _autocorrelation(sums[0] / len(pairs)), _autocorrelation(sums[1] / len(pairs))


def _product_memories(pairs: PairSet, columns: Tensor) -> Tensor:
    """The autocorrelations of all products of two different columns, which three Gram matrices give."""
    sums = torch.zeros(3, len(columns), len(columns))
    for x, y in chunks(pairs, columns):
        x, y = signed_root(x), signed_root(y)
        for total, values in zip(sums, (x, x * x, x * y), strict=True):
            total.addmm_(values.T, values, alpha=1 / len(pairs))
    return _autocorrelation(sums).triu(1)


class Screening(NamedTuple):
    """The network's inputs are the features followed by ``products``.

    Each input has a gain of at most one, which quietens but does not silence those that are idle: without
    any memory that chance cannot explain.
    """

    products: Products
    gains: Tensor
    is_idle: Tensor


def screen(train: PairSet, max_products: int) -> Screening:
    """Find the features with memory, and the products that show a process which no linear feature shows."""
    pairs = sample_of(train, 200_000)
    chance = len(pairs) ** -0.5
    signed, magnitude = _single_memories(pairs)
    linear = signed.abs()
    # A Gaussian feature's magnitude has about the square of its autocorrelation; only an excess is news.
    news = magnitude - linear**2
    factors = torch.arange(len(linear)).expand(2, -1)[:, (news > SINGLE_SIGMAS * chance) & (magnitude > linear)]
    news = news[factors[0]]
    weak = strongest(-linear, min(MAX_COLUMNS, int((linear < WEAK_MEMORY).sum())))
    if len(weak) > 1 and max_products:
        crossed = _product_memories(pairs, weak) - 2 * torch.outer(linear[weak], linear[weak])
        places = (crossed > PRODUCT_SIGMAS * chance).nonzero().T
        factors, news = torch.cat([factors, weak[places]], dim=1), torch.cat([news, crossed[places[0], places[1]]])
    chosen = strongest(news, max_products)
    factors, news = factors[:, chosen], news[chosen]

    products = Products(len(chosen))
    if len(chosen):
        products.factors = factors.contiguous()
        values = torch.cat([products(x)[:, len(linear) :].clone() for x, _ in chunks(pairs.thinned(10_000))])
        products.mean, products.scale = values.mean(0), 1 / values.std(0).clamp(min=0.05)
    is_faint = linear <= SINGLE_SIGMAS * chance
    # Traces too faint to prove one by one may still be certain together; then all faint features share them.
    together = signed[is_faint].sum() > SINGLE_SIGMAS * chance * is_faint.sum().sqrt()
    memory = torch.where(is_faint, signed[is_faint].mean() if together else 0.0, linear)
    memory = torch.cat([memory.scatter_reduce(0, factors.flatten(), news.repeat(2), "amax"), news])
    is_idle = memory == 0
    if is_idle.all():
        return Screening(products, torch.ones_like(memory), ~is_idle)
    floor = min(0.1, IDLE_VARIANCE / max(1, int(is_idle.sum())))
    gains = torch.where(is_idle, floor**0.5, (memory / memory.max()).clamp(min=floor) ** 0.25)
    return Screening(products, gains, is_idle)
