"""Holding pairs out of training."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.training.batches import PairSet

FEWEST_BLOCKS, USUAL_BLOCKS, MOST_BLOCKS = 5, 50, 200
SHORTEST_BLOCK_LAGS = 20
LONG_BLOCK_LAGS, LONG_BLOCK_FRAMES = 200, 1000  # more blocks than usual must be at least this long
ISOLATED, ISOLATED_SHARE = 3.0, 0.1  # times the median distance; and the most blocks that this can apply to
N_FOLDS = 5
MIN_PAIRS = 20


class Split(NamedTuple):
    """Pairs to train on, and pairs to judge by."""

    train: PairSet
    held: PairSet

    @property
    def is_usable(self) -> bool:
        """Whether both parts have enough pairs for covariances."""
        return min(map(len, self)) >= MIN_PAIRS


def _blocks(pool: PairSet, edges: Array) -> Array:
    """The block of each pair's first frame, and that of its second."""
    counts = np.diff(np.searchsorted(pool.starts, [edges, edges - pool.offset]))
    return np.stack([np.repeat(np.arange(len(each)), each) for each in counts])


def _split(pool: PairSet, is_held: Array) -> Split:
    """By whether each pair's two frames are held out. A pair across a cut is dropped, so no frame serves both."""
    return Split(pool[~is_held[0] & ~is_held[1]], pool[is_held[0] & is_held[1]])


def folds(pool: PairSet, pairs: Pairs, slow: Tensor | None = None) -> list[Split]:
    """Splits that hold out each part of the data in turn: whole trajectories, or tenths if there are too few.

    Parts that lie alike along the ``slow`` directions go to different folds, so that each network meets each state.
    """
    n_trajectories = int((pairs.lengths > pairs.offset).sum())
    edges = pairs.block_edges(min(n_trajectories, USUAL_BLOCKS) if n_trajectories >= N_FOLDS else 2 * N_FOLDS)
    blocks, numbers = _blocks(pool, edges), np.arange(len(edges) - 1) % N_FOLDS
    if slow is not None:
        numbers = _dealt((_profiles(pool, blocks[0], len(numbers))[:, : len(slow)] @ slow).numpy())
    return [split for fold in range(N_FOLDS) if (split := _split(pool, numbers[blocks] == fold)).is_usable]


def _dealt(places: Array) -> Array:
    """A fold for each block. In rounds of one block per fold, outermost first, each joins those least like it."""
    likeness, numbers = np.maximum(places @ places.T, 0) ** 2, np.full(len(places), -1)
    ranked = np.argsort(-likeness.diagonal(), kind="stable")
    for first in range(0, len(ranked), N_FOLDS):
        hand = ranked[first : first + N_FOLDS]
        numbers[hand] = linear_sum_assignment(likeness[hand] @ (numbers[:, None] == np.arange(N_FOLDS)))[1]
    return numbers


def _profiles(pool: PairSet, blocks: Array, n_blocks: int) -> Tensor:
    """Each block's mean inputs, followed by their mean magnitudes."""
    profiles = torch.zeros(n_blocks, 2 * pool.inputs.n_features)
    per_block = int(np.clip(50_000 // pool.inputs.n_features, 50, 250))
    for block in range(n_blocks):
        sample = pool[slice(*np.searchsorted(blocks, [block, block + 1]))].thinned(per_block)
        if len(sample):
            frames = pool.inputs.take(sample.starts).cpu()
            profiles[block] = torch.cat([frames, frames.abs()], dim=1).sum(0) / len(sample)
    return profiles


@dataclass(frozen=True)
class Blocks:
    """Whole trajectories or long blocks to hold out, such that the held-out part resembles the rest.

    They are ranked by how far out they lie along the ``slow`` directions, or else by time, and one is drawn from
    each stretch of ranks. A block unlike any other stays in training: it may hold the only visit to a state.
    """

    pool: PairSet
    pairs: Pairs
    slow: Tensor | None = None

    @cached_property
    def _ranking(self) -> tuple[Array, Array]:
        """The blocks of both ends of each pair, and those blocks that may be held out, in order."""
        pool, pairs, slow, n_frames = self.pool, self.pairs, self.slow, self.pairs.frame_offsets[-1]
        usual = np.clip(n_frames // (SHORTEST_BLOCK_LAGS * pairs.offset), FEWEST_BLOCKS, USUAL_BLOCKS)
        long = n_frames // max(LONG_BLOCK_LAGS * pairs.offset, LONG_BLOCK_FRAMES)
        edges = pairs.block_edges(int(np.clip(long, usual, MOST_BLOCKS)))
        blocks = _blocks(pool, edges)
        profiles = _profiles(pool, blocks[0], len(edges) - 1)
        isolation = torch.cdist(profiles, profiles, p=float("inf")).fill_diagonal_(float("inf")).amin(dim=1).numpy()
        limit = max(ISOLATED * np.median(isolation), np.quantile(isolation, 1 - ISOLATED_SHARE, method="lower"))
        ordinary = np.intersect1d(np.flatnonzero(isolation <= limit), np.flatnonzero(np.bincount(blocks[0])))
        if slow is not None:
            ordinary = ordinary[(profiles[ordinary, : len(slow)] @ slow).norm(dim=1).argsort().numpy()]
        return blocks, ordinary

    def split(self, fraction: float, rng: np.random.Generator) -> Split:
        """Hold out about this ``fraction``."""
        blocks, ordinary = self._ranking
        if not len(ordinary):
            return Split(self.pool, self.pool[:0])
        n_held = np.clip(round(fraction * np.count_nonzero(np.bincount(blocks[0]))), 1, len(ordinary))
        is_held = np.zeros(blocks.max() + 1, dtype=bool)
        is_held[[rng.choice(stretch) for stretch in np.array_split(ordinary, n_held)]] = True
        return _split(self.pool, is_held[blocks])


def split_shuffled(pool: PairSet, fraction: float, rng: np.random.Generator) -> Split:
    """Hold out randomly chosen pairs, as the paper does."""
    is_held = rng.permutation(len(pool)) < round(fraction * len(pool))
    return Split(pool[~is_held], pool[is_held])
