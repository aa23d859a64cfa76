"""Moments of memberships on pairs that the network behind them never saw."""

from dataclasses import replace

import numpy as np

from vampnet_plugin.arrays import Array, Indices
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.kinetics.bootstrap import FEWEST_BLOCKS, MIN_BLOCKS
from vampnet_plugin.kinetics.koopman import EPSILON
from vampnet_plugin.kinetics.moments import Moments, block_moments
from vampnet_plugin.progress import progress_bar
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.protocol import Protocol
from vampnet_plugin.training.run import Run
from vampnet_plugin.training.splits import Split

MATCHING_PAIRS = 20_000


def _ends(run: Run, pairs: PairSet) -> Array:
    """The memberships, shaped ``(pairs, 2, states)``."""
    return np.stack([end.numpy() for end in run.memberships(pairs)], axis=1).astype(np.float64)


def _moments(ends: Array, weights: Array, lagtime: int, edges: Indices | None = None) -> Moments:
    rows, pairs = ends.reshape(2 * len(ends), -1), Pairs(np.full(len(ends), 2), 1)
    moments = block_moments(rows, pairs, lagtime, None if edges is None else 2 * edges, np.repeat(weights, 2))
    return replace(moments, second=moments.second * weights.max())  # all folds keep one scale of weights


def moments_of(run: Run, order: Indices, held: PairSet, lagtime: int) -> Moments:
    """Of the states of ``run``, in this ``order``, on its held-out pairs."""
    return _moments(_ends(run, held)[..., order], held.weights, lagtime).combine()


def _out_of_fold_moments(final: Run, order: Indices, run: Run, split: Split, edges: Indices, lagtime: int) -> Moments:
    """Of the states of ``final`` as ``run`` sees them on its held-out fold, per block between the frames ``edges``.

    Each run has its own states. Least squares on the run's training pairs gives the combinations of them that
    come closest to the final states, so the folds can be pooled and the processes keep their identity.
    """
    sample, held = split.train.affordable(MATCHING_PAIRS), split.held
    theirs, ours = _ends(run, sample)[:, 0], _ends(final, sample)[:, 0, order]
    weighted = theirs.T * sample.weights
    translation = np.linalg.lstsq(weighted @ theirs, weighted @ ours, rcond=EPSILON)[0]
    translation += (1 - translation.sum(axis=1, keepdims=True)) / len(order)  # rows of empty states
    bounds = np.unique(np.searchsorted(held.starts, edges))
    return _moments(_ends(run, held) @ translation, held.weights, lagtime, bounds)


def cross_validated_moments(
    protocol: Protocol, final: Run, order: Indices, lagtime: int, rng: np.random.Generator
) -> list[Moments]:
    """Train a network without each fold, and give that fold's blocks in terms of the states of ``final``."""
    splits, pairs, unseen = protocol.folds(), protocol.pairs, []
    edges = pairs.block_edges(int(np.clip(len(pairs) // (2 * pairs.offset), FEWEST_BLOCKS, MIN_BLOCKS)))
    with progress_bar("folds", len(splits), " networks", protocol.task.progress) as bar:
        for split in splits:
            run = protocol.run(*protocol.split(rng, split.train), rng, None)
            run.train()
            unseen.append(_out_of_fold_moments(final, order, run, split, edges, lagtime))
            bar.update()
    return unseen
