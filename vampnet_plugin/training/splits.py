"""Holding pairs out of training."""

import numpy as np
import torch

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.screening import chunks

FEWEST_BLOCKS, USUAL_BLOCKS, MOST_BLOCKS = 5, 50, 200
SHORTEST_BLOCK_LAGS = 20
LONG_BLOCK_LAGS, LONG_BLOCK_FRAMES = 200, 1000  # more blocks than usual must be at least this long
ISOLATED, ISOLATED_SHARE = 3.0, 0.1  # times the median distance; and the most blocks that this can apply to


def _isolation(pool: PairSet, blocks: Array, n_blocks: int) -> Array:
    """How far each block's mean features and magnitudes are from those of the most similar block."""
    profiles = torch.zeros(n_blocks, 2 * pool.inputs.n_features)
    per_block = int(np.clip(50_000 // pool.inputs.n_features, 50, 250))
    for block in range(n_blocks):
        sample = pool[slice(*np.searchsorted(blocks, [block, block + 1]))].thinned(per_block)
        for x, _ in chunks(sample):
            profiles[block] += torch.cat([x, x.abs()], dim=1).sum(0) / len(sample)
    distances = torch.cdist(profiles, profiles, p=float("inf")).fill_diagonal_(float("inf"))
    return distances.amin(dim=1).numpy()


def split_blocks(pool: PairSet, pairs: Pairs, fraction: float, rng: np.random.Generator) -> tuple[PairSet, PairSet]:
    """Hold out whole trajectories or long blocks. No frame serves both training and validation.

    A block unlike any other stays in training: it may hold the only visit to a state.
    """
    n_frames = pairs.frame_offsets[-1]
    usual = np.clip(n_frames // (SHORTEST_BLOCK_LAGS * pairs.offset), FEWEST_BLOCKS, USUAL_BLOCKS)
    long = n_frames // max(LONG_BLOCK_LAGS * pairs.offset, LONG_BLOCK_FRAMES)
    edges = pairs.block_edges(int(np.clip(long, usual, MOST_BLOCKS)))
    n_blocks = len(edges) - 1
    first, second = np.searchsorted(edges, [pool.starts, pool.starts + pool.offset], side="right") - 1
    isolation = _isolation(pool, first, n_blocks)
    limit = max(ISOLATED * np.median(isolation), np.quantile(isolation, 1 - ISOLATED_SHARE, method="lower"))
    ordinary = np.flatnonzero(isolation <= limit)
    is_held = np.zeros(n_blocks, dtype=bool)
    # One block from each stretch of the data, so that the held-out part resembles the rest.
    for stretch in np.array_split(ordinary, np.clip(round(fraction * n_blocks), 1, len(ordinary))):
        is_held[rng.choice(stretch)] = True
    return pool[~is_held[first] & ~is_held[second]], pool[is_held[first] & is_held[second]]


def split_shuffled(pool: PairSet, fraction: float, rng: np.random.Generator) -> tuple[PairSet, PairSet]:
    """Hold out randomly chosen pairs, as the paper does."""
    is_held = rng.permutation(len(pool)) < round(fraction * len(pool))
    return pool[~is_held], pool[is_held]
