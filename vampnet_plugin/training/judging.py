"""Networks that are each trained without a fold of the data, and what they make of that fold."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from joblib import Parallel, delayed

from vampnet_plugin.arrays import Array, Indices
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.kinetics.estimation.blocks import FEWEST_BLOCKS, MIN_BLOCKS
from vampnet_plugin.kinetics.estimation.koopman import EPSILON, KoopmanModel
from vampnet_plugin.kinetics.estimation.moments import Moments, block_moments
from vampnet_plugin.kinetics.validation.held_out import Part
from vampnet_plugin.progress import progress_bar
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.network import Network, one_thread, seeded
from vampnet_plugin.training.protocol import Protocol
from vampnet_plugin.training.splits import Split

MATCHING_PAIRS = 20_000
WORKER_START_SECONDS = 4.0  # most of which a new process spends on importing torch


@dataclass(frozen=True)
class Fold:
    """A network, the pairs that it was trained on, and the pairs that it never saw."""

    network: Network
    train: PairSet
    held: PairSet

    def translation(self, reference: Network) -> Array:
        """Return the combinations of this network's states that come closest to those of ``reference``.

        Each network has its own states. This least-squares fit on the training pairs lets folds be pooled, and lets
        the processes keep their identity.
        """
        sample = self.train.affordable(MATCHING_PAIRS)
        theirs, ours = (network.at(sample.inputs.frames, sample.starts) for network in (self.network, reference))
        weighted = theirs.T * sample.weights
        translation = np.linalg.lstsq(weighted @ theirs, weighted @ ours, rcond=EPSILON)[0]
        return np.asarray(translation + (1 - translation.sum(axis=1, keepdims=True)) / ours.shape[1])  # empty states

    def recognised(self, reference: Network) -> tuple[Array, Array, Array]:
        """Return the memberships of ``reference`` in unseen frames, this network's guess of them, and their weights."""
        sample = self.held.affordable(MATCHING_PAIRS)
        theirs, ours = (network.at(sample.inputs.frames, sample.starts) for network in (self.network, reference))
        return ours, theirs @ self.translation(reference), sample.weights * (len(self.held) / len(sample))

    def moments(self, pairs: PairSet, reference: Network, model: KoopmanModel, edges: Indices | None = None) -> Part:
        """Return the moments that judge ``model``, as this network sees the states of ``reference`` in ``pairs``.

        They are summed per block between the frame numbers ``edges``.
        """
        offsets = pairs.inputs.frames.offsets
        ends = offsets[np.searchsorted(offsets, pairs.starts, side="right")]
        lags = {delay: (delay, 2 * delay) if delay else (pairs.offset,) for delay in {0, *model.delays.tolist()}}
        # A pair whose trajectory ends too soon stays in place with no weight, so that all lags have the same blocks.
        later = {lag: np.minimum(pairs.starts + lag, ends - 1) for each in lags.values() for lag in each}
        frames = np.unique(np.concatenate([pairs.starts, *later.values()]))
        memberships = self.network.at(pairs.inputs.frames, frames)
        memberships = memberships if reference is self.network else memberships @ self.translation(reference)
        bounds = None if edges is None else 2 * np.unique(np.searchsorted(pairs.starts, edges))

        def at_lag(lag: int, longest: int) -> Moments:
            rows = memberships[np.searchsorted(frames, np.column_stack([pairs.starts, later[lag]]).ravel())]
            weights = np.maximum(pairs.weights * (pairs.starts + longest < ends), 1e-300)
            found = block_moments(rows, Pairs(np.full(len(pairs), 2), 1), model.lagtime, bounds, np.repeat(weights, 2))
            return replace(found, second=found.second * weights.max())  # all folds keep one scale of weights

        return {delay: [at_lag(lag, each[-1]) for lag in each] for delay, each in lags.items()}


def fold_edges(pairs: Pairs) -> Indices:
    """Return the frame numbers that cut the folds into blocks for resampling."""
    return pairs.block_edges(int(np.clip(len(pairs) // (2 * pairs.offset), FEWEST_BLOCKS, MIN_BLOCKS)))


def _train_without(protocol: Protocol, split: Split, seed: np.random.SeedSequence) -> Network:
    rng = np.random.default_rng(seed)
    with one_thread(), seeded(int(rng.integers(2**62)), protocol.pool.inputs.device):
        run = protocol.run(*protocol.split(rng, split.train), rng, None)
        run.train()
    return run.network()


def train_folds(protocol: Protocol, seed: int, seconds_each: float) -> list[Fold]:
    """Train a network without each fold in turn. One network is expected to take ``seconds_each``.

    Each has one thread and a seed of its own, so the result does not depend on the number of cores. The networks
    spread over as many processes as torch has threads, unless starting those would take longer than it saves.
    """
    protocol = replace(protocol, task=replace(protocol.task, start=None))  # which has seen all the data
    with one_thread():
        splits = protocol.folds()
    n_jobs = max(1, min(len(splits), torch.get_num_threads()))
    saving = seconds_each * (len(splits) - math.ceil(len(splits) / n_jobs))
    is_worth_it = saving > WORKER_START_SECONDS and protocol.pool.inputs.device.type == "cpu"
    seeds, folds = np.random.SeedSequence(seed).spawn(len(splits)), []
    calls = (delayed(_train_without)(protocol, *each) for each in zip(splits, seeds, strict=True))
    networks = Parallel(n_jobs if is_worth_it else 1, backend="loky", return_as="generator", batch_size=1)(calls)
    with progress_bar("folds", len(splits), " networks", protocol.task.progress) as bar:
        for network, split in zip(networks, splits, strict=True):
            folds.append(Fold(network, *split))
            bar.update()
    return folds
