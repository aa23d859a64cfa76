"""From frames to network input: sets of pairs and the batches drawn from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from vampnet_plugin.arrays import Array, Indices
from vampnet_plugin.data.frames import Frames, chunk_rows, spans
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.training.forward import evaluator
from vampnet_plugin.training.lobes import Products
from vampnet_plugin.training.scores import side_by_side

NARROW_FEATURES = 256
FETCHED_TOGETHER = 5
APPLY_ROWS = 4096  # the hidden units of so many frames stay in the processor's cache
RESIDENT_BYTES = 64 * 2**20  # smaller data is standardised once, not batch by batch
NARROWED_ALLOWANCE = 3  # picking features out of wide frames is slow


def standardise(values: Array, mean: Array, scale: Array, out: Tensor | None = None) -> Tensor:
    """Shift and scale ``values``, which are overwritten, in their own precision, and only then round to float32."""
    shift, factor = (torch.from_numpy(constant.astype(values.dtype)) for constant in (mean, scale))
    shifted = torch.from_numpy(values).sub_(shift)
    return torch.mul(shifted, factor, out=shifted if out is None else out).float()


class Inputs:
    """Standardised float32 frames on the training device."""

    def __init__(self, frames: Frames, mean: Array, scale: Array, device: torch.device) -> None:
        self.frames, self.device = frames, device
        self.mean, self.scale = mean, scale
        self.products, self.n_features = Products(0).to(device), frames.n_features
        self._resident: Tensor | None = None
        self._keep(lambda rows: self._standardise(self.frames[rows].copy()))

    @property
    def n_plain(self) -> int:
        """The number of inputs that are features, not products."""
        return int(self.n_features - self.products.n_products)

    def narrow(self, kept: Tensor) -> None:
        """From now on, give only these features."""
        self.products, self.n_features = Products(0).keep(kept).to(self.device), len(kept)
        self._keep(lambda rows: self._standardise(self.frames[rows].copy()))

    def append(self, products: Products) -> None:
        """From now on, give ``products`` after the features; they are then computed once, not in each step."""
        products = products.keep(self.products.kept) if self.products.n_kept else products
        self.products, plain = products.to(self.device), self._resident
        self.n_features += products.n_products
        if plain is not None:
            self._keep(lambda rows: self.products.appended(plain[rows]))

    def _keep(self, compute: Callable[[slice], Tensor]) -> None:
        self._resident = None
        allowed = RESIDENT_BYTES * (NARROWED_ALLOWANCE if self.products.n_kept else 1)
        if 4 * len(self.frames) * self.n_features <= allowed:
            # numpy asks for huge pages, which fill several times faster than torch's small ones.
            self._resident = torch.from_numpy(np.empty((len(self.frames), self.n_features), np.float32)).to(self.device)
            for rows in self.frames.chunks():
                self._resident[rows] = compute(rows)

    def _standardise(self, values: Array) -> Tensor:
        kept = self.products.kept.cpu().numpy() if self.products.n_kept else slice(None)
        inputs, n_plain = torch.empty(len(values), self.n_features), self.n_plain
        standardise(values[:, kept], self.mean[kept], self.scale[kept], inputs[:, :n_plain])
        inputs = inputs.to(self.device)
        if self.products.n_products:
            inputs[:, n_plain:] = self.products.of(inputs)
        return inputs

    def take(self, indices: Indices) -> Tensor:
        """The frames at ``indices``."""
        if self._resident is None:
            return self._standardise(self.frames.take(indices))
        return self._resident.index_select(0, torch.from_numpy(indices).to(self.device))

    def apply(self, function: Callable[[Tensor], Tensor], indices: Indices) -> Tensor:
        """``function`` of the frames at ``indices``, chunk by chunk, on the CPU.

        The result is stored column by column, in which order sums over so few columns are several times faster.
        """
        result = None
        with torch.no_grad():
            width, function = self.frames.n_features if self._resident is None else self.n_features, evaluator(function)
            for rows in spans(len(indices), min(chunk_rows(width), APPLY_ROWS)):
                values = function(self.take(indices[rows]))
                if result is None:
                    result = torch.empty(values.shape[1], len(indices), dtype=values.dtype).T
                result[rows] = values
        assert result is not None
        return result


class NoisyInputs(Inputs):
    """The same frames with fresh Gaussian noise on each input, which is to a network what a ridge is to TICA.

    Drawing random numbers would cost as much as the first layer, so the noise is a stretch of one long draw.
    """

    def __init__(self, clean: Inputs, variances: Tensor, rng: np.random.Generator) -> None:
        vars(self).update(vars(clean))
        self._spreads, self._rng = variances.sqrt().to(self.device), rng
        self._rows = chunk_rows(self.n_features)
        self._draw = torch.randn(2 * self._rows * self.n_features).to(self.device)

    def take(self, indices: Indices) -> Tensor:
        frames = super().take(indices)
        for piece in frames.split(self._rows) if len(indices) > self._rows else [frames]:
            start = int(self._rng.integers(self._draw.numel() - piece.numel()))
            piece.addcmul_(self._draw.as_strided(piece.shape, (self.n_features, 1), start), self._spreads)
        return frames

    def apply(self, function: Callable[[Tensor], Tensor], indices: Indices) -> Tensor:
        """As in :class:`Inputs`, with the same noise in each call, so that two sets of weights can be compared."""
        rng, self._rng = self._rng, np.random.default_rng(0)
        try:
            return super().apply(function, indices)
        finally:
            self._rng = rng


@dataclass(frozen=True)
class PairSet:
    """Weighted pairs of frames ``(start, start + offset)``."""

    inputs: Inputs
    starts: Indices
    offset: int
    weights: Array

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: Array | slice) -> "PairSet":
        return PairSet(self.inputs, self.starts[which], self.offset, self.weights[which])

    def thinned(self, most: int) -> "PairSet":
        """At most ``most`` of the pairs, spread evenly."""
        if len(self) <= most:
            return self
        # Chains t, t + offset, t + 2 offset, ... need only one frame per pair.
        phases = self.starts - self.starts // self.offset * self.offset  # numpy's % is several times slower
        chained = np.flatnonzero(phases < max(1, most * self.offset // len(self)))
        numbers = chained if len(chained) > most // 2 else np.arange(len(self))
        if len(numbers) <= most:
            return self[numbers]
        run = 1 + min(7, most // 2000)
        firsts = np.linspace(0, len(numbers) - run, most // run).astype(np.int64)
        return self[numbers[(firsts[:, None] + np.arange(run)).ravel()]]

    def affordable(self, most: int) -> "PairSet":
        """Like :meth:`thinned`, but down to a third as many where frames are wide."""
        return self.thinned(int(most * np.clip(NARROW_FEATURES / self.inputs.n_features, 1 / 3, 1)))

    def frames(self) -> Tensor:
        """The first frames of all pairs, followed by their second frames."""
        return self.inputs.take(np.concatenate([self.starts, self.starts + self.offset]))

    @cached_property
    def _distinct(self) -> tuple[Indices, Tensor]:
        both = np.concatenate([self.starts, self.starts + self.offset])
        order = np.argsort(both, kind="stable")
        ascending, is_new = both.take(order), np.ones(len(both), dtype=bool)
        np.not_equal(ascending[1:], ascending[:-1], out=is_new[1:])
        both[order] = torch.from_numpy(is_new).cumsum(0).sub_(1).numpy()
        return ascending.compress(is_new), torch.from_numpy(both)

    def stacked(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """One column per pair: ``function`` at its first frame above that at its second. No frame is done twice."""
        distinct, places = self._distinct
        values = self.inputs.apply(function, distinct).T
        both = values.new_empty(2 * len(values), len(self))
        for end, where in zip(both.chunk(2), places.chunk(2), strict=True):
            torch.index_select(values, 1, where, out=end)
        return both

    def apply(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """``function`` at both ends of each pair, with one row for each."""
        early, late = self.stacked(function).chunk(2)
        return early.T, late.T


def joint_moments(x: Tensor, y: Tensor, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and mean-free covariance of ``x`` and ``y`` side by side, in float64."""
    shares = weights / weights.sum()
    mean, second = np.zeros(2 * x.shape[1]), np.zeros((2 * x.shape[1],) * 2)
    with np.errstate(invalid="ignore", over="ignore"):
        for rows in spans(len(x), 2048):
            joint = side_by_side(x[rows], y[rows])
            mean += joint @ shares[rows]
            second += (joint * shares[rows]) @ joint.T  # for so few rows, twice as fast as the symmetric product
        return mean, second - np.outer(mean, mean)


def pair_set(inputs: Inputs, pairs: Pairs, weights: Array | None, most: int, rng: np.random.Generator) -> PairSet:
    """All pairs, or ``most`` of them from evenly spaced stretches; pairs of weight zero are left out."""
    if len(pairs) <= most:
        numbers = np.arange(len(pairs))
    else:
        # The jitter keeps a fixed stride from always hitting one place in equally long trajectories.
        edges = np.linspace(0, len(pairs), most + 1).astype(np.int64)
        numbers = rng.integers(edges[:-1], edges[1:])
    starts = pairs.starts(numbers)
    chosen = PairSet(
        inputs, starts, pairs.offset, np.ones(len(starts)) if weights is None else weights[starts] / weights.max()
    )
    return chosen if weights is None else chosen[chosen.weights > 0]


def shuffled_batches(pool: PairSet, size: int, rng: np.random.Generator) -> Iterator[PairSet]:
    """Endless epochs, in each of which a pair appears at most once."""
    size = min(size, len(pool))
    while True:
        order = rng.permutation(len(pool))
        for start in range(0, len(pool) - size + 1, size):
            yield pool[order[start : start + size]]


def with_frames(batches: Iterator[PairSet]) -> Iterator[tuple[PairSet, Tensor]]:
    """Equal batches with their :meth:`PairSet.frames`. Small ones are fetched together, to share the calls' cost."""
    for first in batches:
        n_frames = 2 * len(first)
        count = min(max(chunk_rows(first.inputs.n_features) // n_frames, 1), FETCHED_TOGETHER)
        group = [first, *islice(batches, count - 1)]
        indices = np.concatenate([ends for batch in group for ends in (batch.starts, batch.starts + batch.offset)])
        # Autograd would refuse a user's lobe that changes one of several views in place.
        yield from zip(group, [each.detach() for each in first.inputs.take(indices).split(n_frames)], strict=True)


class ImportanceSampler:
    """Draws pairs in proportion to ``importance`` and weights them back, so covariances stay unbiased."""

    def __init__(self, pool: PairSet, importance: Array) -> None:
        self._pool = PairSet(pool.inputs, pool.starts, pool.offset, 1 / importance)
        self._cumulative = np.cumsum(pool.weights * importance)

    def draw(self, size: int, rng: np.random.Generator) -> PairSet:
        """One pair from each of ``size`` equally likely stretches, which mixes all trajectories."""
        positions = (np.arange(size) + rng.random(size)) * (self._cumulative[-1] / size)
        return self._pool[np.searchsorted(self._cumulative[:-1], positions, side="right")]

    def batches(self, size: int, count: int, rng: np.random.Generator) -> Iterator[PairSet]:
        """``count`` batches, each spread over all the data."""
        drawn = self.draw(size * count, rng)
        shuffled = drawn[rng.permuted(np.arange(size * count).reshape(size, count), axis=1).T.ravel()]
        return (shuffled[rows] for rows in spans(size * count, size))
