"""Holding pairs out of training."""

import numpy as np
import torch

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.screening import chunks

MAX_BLOCKS, MIN_BLOCKS = 50, 5
MIN_BLOCK_LAGS = 20
ISOLATED_SHARE = 0.2


def _isolation(pool: PairSet, blocks: Array, n_blocks: int) -> Array:
    """How far each block's mean features and magnitudes are from those of the most similar block."""
    profiles = torch.zeros(n_blocks, 2 * pool.inputs.n_features)
    per_block = int(np.clip(50_000 // pool.inputs.n_features, 50, 500))
    for block in range(n_blocks):
        sample = pool[slice(*np.searchsorted(blocks, [block, block + 1]))].thinned(per_block)
        for x, _ in chunks(sample):
            profiles[block] += torch.cat([x, x.abs()], dim=1).sum(0) / len(sample)
    distances = torch.cdist(profiles, profiles, p=float("inf")).fill_diagonal_(float("inf"))
    return distances.amin(dim=1).numpy()


def split_blocks(pool: PairSet, pairs: Pairs, fraction: float, rng: np.random.Generator) -> tuple[PairSet, PairSet]:
    """Hold out whole trajectories or long blocks. No frame serves both training and validation.

    The blocks least like any other stay in training: one of them may hold the only visit to a state.
    """
    affordable = pairs.frame_offsets[-1] // (MIN_BLOCK_LAGS * pairs.offset)
    edges = pairs.block_edges(int(np.clip(affordable, MIN_BLOCKS, MAX_BLOCKS)))
    n_blocks = len(edges) - 1
    first, second = np.searchsorted(edges, [pool.starts, pool.starts + pool.offset], side="right") - 1
    by_isolation = np.argsort(_isolation(pool, first, n_blocks), kind="stable")
    ordinary = np.sort(by_isolation[: n_blocks - int(ISOLATED_SHARE * n_blocks)])
    is_held = np.zeros(n_blocks, dtype=bool)
    # One block from each stretch of the data, so that the held-out part resembles the rest.
    for stretch in np.array_split(ordinary, np.clip(round(fraction * n_blocks), 1, len(ordinary))):
        is_held[rng.choice(stretch)] = True
    return pool[~is_held[first] & ~is_held[second]], pool[is_held[first] & is_held[second]]


def split_shuffled(pool: PairSet, fraction: float, rng: np.random.Generator) -> tuple[PairSet, PairSet]:
    """Hold out randomly chosen pairs, as the paper does."""
    is_held = rng.permutation(len(pool)) < round(fraction * len(pool))
    return pool[~is_held], pool[is_held]
