"""One fit, from checked data to a model and its warnings."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from vampnet_plugin.arrays import Array, Rows
from vampnet_plugin.data.checks import Standardisation
from vampnet_plugin.data.frames import Frames, spans
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.bootstrap import FEWEST_BLOCKS, MIN_BLOCKS, block_weights
from vampnet_plugin.kinetics.events import Events
from vampnet_plugin.kinetics.held_out import HeldOut, judge_by_folds, judge_by_part, part_leaves_doubt
from vampnet_plugin.kinetics.koopman import RESOLVED, KoopmanModel, estimate, vamp_score
from vampnet_plugin.kinetics.moments import Moments
from vampnet_plugin.memberships import LazyMemberships
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.progress import progress_bar
from vampnet_plugin.training import judging
from vampnet_plugin.training.batches import Inputs, PairSet, pair_set
from vampnet_plugin.training.history import History
from vampnet_plugin.training.measurement import measure
from vampnet_plugin.training.network import Network, one_thread, seeded, serial_numpy
from vampnet_plugin.training.recipes import Recipe, settled
from vampnet_plugin.training.run import Run
from vampnet_plugin.training.splits import MIN_PAIRS, folds, split_blocks, split_shuffled
from vampnet_plugin.training.trainer import Trainer

PLENTIFUL_OPTIMISM = 1.1  # data is scarce if even a linear model's timescales shrink by more on unseen data
HELD_OUT_SAMPLES = 200
POOL_PAIRS, VALIDATION_PAIRS = 400_000, 12_000
ONE_THREAD_FEATURES = 128
MIN_PAIRS_PER_STATE = 5
KEPT_MEMBERSHIP_BYTES = 64 * 2**20  # plus a quarter of the input; beyond that they are computed again


@dataclass(frozen=True)
class Problem:
    """Data that has passed all checks."""

    data: Trajectories
    lagtime: int
    standardisation: Standardisation
    weights: Array | None
    validation: Trajectories | None = None
    validation_weights: Array | None = None


@dataclass(frozen=True)
class Plan:
    """Settings that have passed all checks. ``modules`` are the user's lobes, if any."""

    n_states: int
    dim: int | None
    recipe: Recipe
    modules: tuple[nn.Module, ...]
    shared_lobes: bool
    reversible: bool
    device: torch.device
    seed: int
    progress: bool | None
    settings: dict[str, Any]


def check_enough_pairs(n_pairs: int, n_states: int, what: str = "The data") -> None:
    """Refuse a number of states that so few pairs cannot determine."""
    needed = max(MIN_PAIRS, MIN_PAIRS_PER_STATE * n_states)
    if n_pairs < needed:
        raise ValueError(
            f"{what} has {n_pairs:,} time-lagged pair(s), and n_states={n_states} needs at least {needed}. Use fewer "
            "states, a shorter lag or more data, and check that arrays are shaped (frames, features)."
        )


class _Analysis(NamedTuple):
    network: Network
    kinetics: Kinetics
    sampled: Moments
    koopman: KoopmanModel
    events: Events

    @property
    def leaves_doubt(self) -> bool:
        """Whether a held-out part, if there is one, fails to settle some process."""
        held_out = self.kinetics.held_out
        return held_out is None or part_leaves_doubt(self.koopman, held_out, self.events)


class Fit:
    """Call :meth:`train`, then :meth:`model`, which works even if training was interrupted.

    The data is measured once, which settles the noise and whether data is scarce. If it is, the network trains on all
    of it, and one more network per fold judges the result. If not, a held-out part does, unless it leaves doubt.
    """

    def __init__(self, plan: Plan, problem: Problem) -> None:
        self.plan, self.problem, self.history = plan, problem, History()
        self._rng = np.random.default_rng(plan.seed)
        self._run: Run | None = None
        self._model: VAMPNetModel | None = None
        self._is_trained = False

    def train(self, cross_validate: bool = True) -> None:
        """Train the lobes and judge their processes; without ``cross_validate``, never by further networks."""
        plan, problem, recipe, rng = self.plan, self.problem, self.plan.recipe, self._rng
        with self._threads(), seeded(int(rng.integers(2**62)), plan.device):
            frames, pairs = Frames([*problem.data, *(problem.validation or [])]), problem.data.pairs(problem.lagtime)
            inputs = Inputs(frames, *problem.standardisation, plan.device)
            pool = pair_set(inputs, pairs, problem.weights, POOL_PAIRS, rng)
            check_enough_pairs(len(pool), plan.n_states, "The data with a positive weight")
            self._measurement = measure(pool, pairs, plan.dim or plan.n_states - 1, recipe.is_conditioned)
            may_fold = problem.validation is None and recipe.validation_fraction > 0 and recipe.split == "blocks"
            is_scarce = self._measurement.optimism > PLENTIFUL_OPTIMISM
            self._recipe = settled(recipe, frames.n_features, plan.n_states, is_scarce)
            # Without noise, only validation keeps a network from memorising.
            train, held = (pool, None) if is_scarce and may_fold and recipe.noise else self._split(pool, pairs)
            self._run = self._new_run(train, held and held.affordable(VALIDATION_PAIRS), self.history)
            self._run.train(plan.modules, plan.shared_lobes)
            self._is_trained = True
            analysis = self._analyse()
            if held is not None and (may_fold or problem.validation is not None):
                unseen = judging.moments_of(self._run, analysis.network.order, held, problem.lagtime)
                analysis.kinetics.held_out = judge_by_part(analysis.koopman, unseen, analysis.events)
            if cross_validate and may_fold and (is_scarce or analysis.leaves_doubt):
                self._cross_validate(analysis, pool, pairs)
            self._model = self._finish(analysis)

    def _threads(self) -> AbstractContextManager[None]:
        """A small network's operations are too short to share between threads, which only slow it down."""
        is_small = self.problem.data.n_features <= ONE_THREAD_FEATURES and not (
            self.plan.modules or self.plan.recipe.hidden_layers
        )
        return one_thread() if is_small else nullcontext()

    def _split(self, pool: PairSet, pairs: Pairs) -> tuple[PairSet, PairSet | None]:
        problem, recipe, rng = self.problem, self._recipe, self._rng
        if problem.validation is not None:
            given = problem.validation.pairs(problem.lagtime)
            held = pair_set(pool.inputs, given, problem.validation_weights, VALIDATION_PAIRS, rng)
            check_enough_pairs(len(held), self.plan.n_states, "The validation data")
            return pool, replace(held, starts=held.starts + sum(problem.data.lengths))
        if not recipe.validation_fraction:
            return pool, None
        if recipe.split == "shuffled":
            split = split_shuffled(pool, recipe.validation_fraction, rng)
        else:
            slow = self._measurement.linear_model(pool, self.plan.n_states - 1)[1]
            split = split_blocks(pool, pairs, recipe.validation_fraction, rng, slow)
        return split if split.is_usable else (pool, None)

    def _new_run(self, train: PairSet, validation: PairSet | None, history: History) -> Run:
        plan = self.plan
        trainer = Trainer(self._recipe, plan.n_states, plan.dim, train, validation, self._rng, history, plan.progress)
        return Run(trainer, self._measurement)

    def _cross_validate(self, analysis: _Analysis, pool: PairSet, pairs: Pairs) -> None:
        assert self._run is not None
        plan, splits, unseen = self.plan, folds(pool, pairs), []
        if len(splits) < 2:
            return
        edges = pairs.block_edges(min(MIN_BLOCKS, max(FEWEST_BLOCKS, len(pairs) // (2 * pairs.offset))))
        with progress_bar("folds", len(splits), " networks", plan.progress) as bar:
            for split in splits:
                run = self._new_run(split.train, None, History())
                run.train(plan.modules, plan.shared_lobes)
                order, lagtime = analysis.network.order, self.problem.lagtime
                unseen.append(judging.out_of_fold_moments(self._run, order, run, split, edges, lagtime))
                bar.update()
        weights = block_weights(sum(len(fold.second) for fold in unseen), HELD_OUT_SAMPLES, plan.seed)
        analysis.kinetics.held_out = judge_by_folds(analysis.koopman, unseen, weights)
        scores = [vamp_score(fold.combine(), fold.combine(), 2, plan.dim) for fold in unseen]
        self.history.cross_validated_score = float(np.mean(scores))

    def model(self) -> VAMPNetModel | None:
        """The model of the best weights so far, if there are any."""
        if self._model is None and self._run is not None and self._run.lobes is not None:
            with self._threads(), serial_numpy():
                self._model = self._finish(self._analyse(), is_interrupted=True)
        return self._model

    def _analyse(self) -> _Analysis:
        """The kinetics of the training data, with the states ordered by falling population."""
        assert self._run is not None
        assert self._run.lobes is not None
        n_features = self.problem.data.n_features
        standardisation = (np.zeros(n_features), np.ones(n_features)) if self.plan.modules else None
        mean, scale = standardisation or self.problem.standardisation
        network = Network(self._run.lobes.eval(), mean, scale, np.arange(self.plan.n_states))
        kinetics = self._kinetics(network)
        moments = kinetics.moments(self.problem.lagtime).combine()
        order = np.argsort(-estimate(moments, self.plan.reversible).stationary_distribution, kind="stable")
        network = replace(network, order=order)
        if isinstance(kinetics.rows, np.ndarray):
            for rows in spans(len(kinetics.rows), 2**16):
                kinetics.rows[rows] = kinetics.rows[rows][:, order]
        else:
            kinetics = self._kinetics(network)
        moments = moments.reordered(order)
        koopman = estimate(moments, self.plan.reversible)
        return _Analysis(network, kinetics, moments, koopman, kinetics.events(koopman))

    def _kinetics(self, network: Network) -> Kinetics:
        data = self.problem.data
        lazy = LazyMemberships(network, data)
        is_small = 4 * len(lazy) * self.plan.n_states <= KEPT_MEMBERSHIP_BYTES + sum(array.nbytes for array in data) / 4
        rows: Rows = lazy.compute() if is_small else lazy
        return Kinetics(rows, data, self.problem.lagtime, self.plan.reversible, self.problem.weights)

    def _finish(self, analysis: _Analysis, is_interrupted: bool = False) -> VAMPNetModel:
        plan, problem, (network, kinetics, sampled, koopman, events) = self.plan, self.problem, analysis
        held_out = kinetics.held_out or HeldOut.unknown(plan.n_states - 1)
        if held_out.n_networks:
            refuted = held_out.is_refuted & (np.abs(koopman.eigenvalues[1:]) > RESOLVED)
            with np.errstate(divide="ignore"):
                both = np.exp(-problem.lagtime / np.column_stack([koopman.timescales(), held_out.timescales]))
            self.history.overfitted = both[refuted].tolist()
        warnings = self._training_findings(is_interrupted) + kinetics.findings(koopman, events)
        settings = plan.settings | {"seed": plan.seed, "weighted": problem.weights is not None}
        moments, sampled = (replace(each, third=None) for each in (koopman.plain.moments, sampled))
        provenance = problem.data.provenance
        return VAMPNetModel(
            network, moments, plan.reversible, provenance, self.history, events, warnings, settings, held_out, sampled
        )

    def _training_findings(self, is_interrupted: bool) -> list[str]:
        history = self.history
        if is_interrupted:
            state = "no unseen data has judged it" if self._is_trained else "it has not converged"
            return [f"Training was interrupted; this is the best model so far, and {state}."]
        findings = []
        if not history.converged or history.steps[-1] == self.plan.recipe.step_limit:
            findings.append(
                f"Training had not converged after {history.steps[-1]:,} steps. "
                "Raise max_steps, or lower learning_rate."
            )
        if np.isnan(history.validation_score) and self.plan.recipe.validation_fraction:
            findings.append(
                "There is too little data to hold any out, so overfitting would go unnoticed. Use more data."
            )
        return findings


def fit_model(plan: Plan, problem: Problem, cross_validate: bool = True) -> VAMPNetModel:
    """One fit that keeps its warnings in the model instead of raising them."""
    fit = Fit(plan, problem)
    fit.train(cross_validate)
    model = fit.model()
    assert model is not None
    return model


def run_seed(seed: int, index: int) -> int:
    """The seed of one of many runs; it does not depend on how many there are."""
    return int(np.random.SeedSequence(seed, spawn_key=(index,)).generate_state(1)[0] >> 1)
