"""One fit, from checked data to a model and its warnings."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from vampnet_plugin.arrays import Array, Rows
from vampnet_plugin.data.checks import Standardisation
from vampnet_plugin.data.frames import Frames, spans
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.exceptions import listing
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.koopman import KoopmanModel
from vampnet_plugin.memberships import LazyMemberships
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.training.batches import Inputs, PairSet, pair_set
from vampnet_plugin.training.history import History
from vampnet_plugin.training.lobes import Lobes, UserLobe
from vampnet_plugin.training.network import Network, one_thread, seeded, serial_numpy
from vampnet_plugin.training.recipes import Recipe
from vampnet_plugin.training.run import Run
from vampnet_plugin.training.splits import split_blocks, split_shuffled
from vampnet_plugin.training.trainer import Trainer

POOL_PAIRS, VALIDATION_PAIRS = 400_000, 12_000
ONE_THREAD_FEATURES = 128
MIN_PAIRS, MIN_PAIRS_PER_STATE = 20, 5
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


class Fit:
    """Call :meth:`train`, then :meth:`model`, which works even if training was interrupted."""

    def __init__(self, plan: Plan, problem: Problem) -> None:
        self.plan, self.problem, self.history = plan, problem, History()
        self._standardisation = problem.standardisation
        self._run: Run | None = None
        self._is_finished = False

    def train(self) -> None:
        """Train the lobes."""
        plan, problem = self.plan, self.problem
        rng = np.random.default_rng(plan.seed)
        with self._threads(), seeded(int(rng.integers(2**62)), plan.device):
            frames = Frames([*problem.data, *(problem.validation or [])])
            inputs = Inputs(frames, *problem.standardisation, plan.device)
            everything = pair_set(inputs, problem.data.pairs(problem.lagtime), problem.weights, POOL_PAIRS, rng)
            check_enough_pairs(len(everything), plan.n_states, "The data with a positive weight")
            train, validation = self._split(everything, rng)
            trainer = Trainer(plan.recipe, plan.n_states, plan.dim, train, validation, rng, self.history, plan.progress)
            self._run = Run(trainer)
            if not plan.modules:
                self._run.train_own(plan.shared_lobes, everything if problem.validation is None else None)
            else:
                self._standardisation = Standardisation(np.zeros(frames.n_features), np.ones(frames.n_features))
                raw = Inputs(frames, *self._standardisation, plan.device)
                sample = raw.take(train.thinned(64).starts)
                self._run.train_users(Lobes(*(UserLobe.fitting(m, sample, plan.n_states) for m in plan.modules)), raw)
        self._is_finished = True

    def _threads(self) -> AbstractContextManager[None]:
        """A small network's operations are too short to share between threads, which only slow it down."""
        is_small = self.problem.data.n_features <= ONE_THREAD_FEATURES and not (
            self.plan.modules or self.plan.recipe.hidden_layers
        )
        return one_thread() if is_small else nullcontext()

    def _split(self, everything: PairSet, rng: np.random.Generator) -> tuple[PairSet, PairSet | None]:
        problem, recipe = self.problem, self.plan.recipe
        if problem.validation is not None:
            pairs = problem.validation.pairs(problem.lagtime)
            held = pair_set(everything.inputs, pairs, problem.validation_weights, VALIDATION_PAIRS, rng)
            check_enough_pairs(len(held), self.plan.n_states, "The validation data")
            return everything, replace(held, starts=held.starts + sum(problem.data.lengths))
        if not recipe.validation_fraction:
            return everything, None
        if recipe.split == "shuffled":
            train, held = split_shuffled(everything, recipe.validation_fraction, rng)
        else:
            train, held = split_blocks(everything, problem.data.pairs(problem.lagtime), recipe.validation_fraction, rng)
        if min(len(train), len(held)) < MIN_PAIRS:
            return everything, None
        return train, held.affordable(VALIDATION_PAIRS)

    def model(self) -> VAMPNetModel | None:
        """The model of the best weights so far, if there are any."""
        if self._run is None or self._run.lobes is None:
            return None
        plan, problem = self.plan, self.problem
        network = Network(self._run.lobes.eval(), *self._standardisation, np.arange(plan.n_states))
        warnings = self._training_findings(self._run.trainer.validation is not None)
        with self._threads(), serial_numpy():
            kinetics = self._kinetics(network)
            order = np.argsort(-kinetics.koopman().stationary_distribution, kind="stable")
            network = replace(network, order=order)
            if isinstance(kinetics.rows, np.ndarray):
                for rows in spans(len(kinetics.rows), 2**16):
                    kinetics.rows[rows] = kinetics.rows[rows][:, order]
            else:
                kinetics = self._kinetics(network)
            koopman: KoopmanModel = kinetics.koopman()
            events = kinetics.events(koopman)
            warnings += kinetics.findings(koopman, events)
        settings = plan.settings | {"seed": plan.seed, "weighted": problem.weights is not None}
        moments = replace(koopman.moments, third=None)
        return VAMPNetModel(
            network, moments, plan.reversible, problem.data.provenance, self.history, events, warnings, settings
        )

    def _kinetics(self, network: Network) -> Kinetics:
        data = self.problem.data
        lazy = LazyMemberships(network, data)
        is_small = 4 * len(lazy) * self.plan.n_states <= KEPT_MEMBERSHIP_BYTES + sum(array.nbytes for array in data) / 4
        rows: Rows = lazy.compute() if is_small else lazy
        return Kinetics(rows, data, self.problem.lagtime, self.plan.reversible, self.problem.weights)

    def _training_findings(self, has_validation: bool) -> list[str]:
        history, findings = self.history, []
        if not self._is_finished:
            findings.append("Training was interrupted; this is the best model so far, and it has not converged.")
        elif not history.converged:
            findings.append(
                f"Training had not converged after {history.steps[-1]:,} steps. "
                "Raise max_steps, or lower learning_rate."
            )
        if history.overfitted:
            drops = listing((f"{train:.2f} to {held:.2f}" for train, held in history.overfitted), 3)
            findings.append(
                f"The network overfits: the correlation of {len(history.overfitted)} process(es) falls on held-out "
                f"data ({drops}), so their timescales are too long or not real. Use more data, fewer features or "
                "fewer states."
            )
        if not has_validation and self.plan.recipe.validation_fraction:
            findings.append(
                "There is too little data to hold any out, so overfitting would go unnoticed. Use more data."
            )
        return findings


def fit_model(plan: Plan, problem: Problem) -> VAMPNetModel:
    """One fit that keeps its warnings in the model instead of raising them."""
    fit = Fit(plan, problem)
    fit.train()
    model = fit.model()
    assert model is not None
    return model


def run_seed(seed: int, index: int) -> int:
    """The seed of one of many runs; it does not depend on how many there are."""
    return int(np.random.SeedSequence(seed, spawn_key=(index,)).generate_state(1)[0] >> 1)
