"""Networks that are each trained without a fold of the data, and what they make of that fold."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from joblib import Parallel, delayed

from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.kinetics.blocks import FEWEST_BLOCKS, MIN_BLOCKS
from vampnet_plugin.kinetics.model import KineticModel
from vampnet_plugin.kinetics.moments import Moments, block_moments
from vampnet_plugin.kinetics.validation.held_out import Part
from vampnet_plugin.support.arrays import Array, Indices
from vampnet_plugin.support.progress import progress_bar
from vampnet_plugin.training import settings
from vampnet_plugin.training.averaging import closest_combinations
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.measure.measurement import Measurement
from vampnet_plugin.training.network import Network
from vampnet_plugin.training.plan import Plan
from vampnet_plugin.training.splits import folds
from vampnet_plugin.training.start.first_states import start
from vampnet_plugin.training.torch_state import one_thread, seeded
from vampnet_plugin.training.trainer import Trainer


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
        sample = self.train.affordable(settings.MATCHING_PAIRS)
        theirs, ours = (network.at(sample.inputs.frames, sample.starts) for network in (self.network, reference))
        translation = closest_combinations(theirs, ours, sample.weights)
        missing = 1 - translation.sum(axis=1, keepdims=True)  # which is all of an empty state
        return np.asarray(translation + missing / ours.shape[1])

    def recognised(self, reference: Network) -> tuple[Array, Array, Array]:
        """Return the memberships of ``reference`` in unseen frames, this network's guess of them, and their weights."""
        sample = self.held.affordable(settings.MATCHING_PAIRS)
        theirs, ours = (network.at(sample.inputs.frames, sample.starts) for network in (self.network, reference))
        return ours, theirs @ self.translation(reference), sample.weights * (len(self.held) / len(sample))

    def moments(self, pairs: PairSet, reference: Network, model: KineticModel, edges: Indices | None = None) -> Part:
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


def _train_on(part: PairSet, plan: Plan, measurement: Measurement, seed: np.random.SeedSequence) -> Network:
    rng, recipe = np.random.default_rng(seed), plan.settled_recipe(measurement, for_fold=True)
    with one_thread(), seeded(int(rng.integers(2**62)), plan.device):
        trainer = Trainer(plan, recipe, measurement, measurement.split(recipe, rng, part), rng)
        trainer.refine(start(trainer))
        return trainer.network()


def train_folds(plan: Plan, measurement: Measurement, seconds_each: float) -> list[Fold]:
    """Train a network without each fold in turn. One network is expected to take ``seconds_each``.

    Each has one thread and a seed of its own, so the result does not depend on the number of cores. The networks
    spread over as many processes as torch has threads, unless starting those would take longer than it saves.
    """
    plan = replace(plan, start=None)  # which has seen all the data
    with one_thread():
        splits = folds(measurement.pool, measurement.pairs, measurement.slow)
    n_jobs = max(1, min(len(splits), torch.get_num_threads()))
    saving = seconds_each * (len(splits) - math.ceil(len(splits) / n_jobs))
    is_worth_it = saving > settings.WORKER_START_SECONDS and plan.device.type == "cpu"
    seeds, trained = np.random.SeedSequence(plan.seed).spawn(len(splits)), []
    calls = (
        delayed(_train_on)(split.train, plan, measurement, seed) for split, seed in zip(splits, seeds, strict=True)
    )
    networks = Parallel(n_jobs if is_worth_it else 1, backend="loky", return_as="generator", batch_size=1)(calls)
    with progress_bar("folds", len(splits), " networks", plan.progress) as bar:
        for network, split in zip(networks, splits, strict=True):
            trained.append(Fold(network, *split))
            bar.update()
    return trained
