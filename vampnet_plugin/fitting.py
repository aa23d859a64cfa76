"""One fit, from checked data to a model and its warnings."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from vampnet_plugin.arrays import Array, Rows
from vampnet_plugin.data.checks import Standardisation
from vampnet_plugin.data.frames import Frames, spans
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.biased import BiasedKinetics, kinetics_class
from vampnet_plugin.kinetics.bootstrap import block_weights
from vampnet_plugin.kinetics.events import Events
from vampnet_plugin.kinetics.held_out import HeldOut, judge_by_folds, judge_by_part
from vampnet_plugin.kinetics.koopman import KoopmanModel, estimate, vamp_score
from vampnet_plugin.kinetics.moments import Moments
from vampnet_plugin.memberships import LazyMemberships
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.training import judging
from vampnet_plugin.training.batches import Inputs, PairSet, pair_set
from vampnet_plugin.training.history import History
from vampnet_plugin.training.network import Network, on_cpu_by_default, one_thread, seeded, serial_numpy
from vampnet_plugin.training.protocol import VALIDATION_PAIRS, Protocol, Task
from vampnet_plugin.training.run import Run
from vampnet_plugin.training.splits import MIN_PAIRS

HELD_OUT_SAMPLES = 200
POOL_PAIRS = 400_000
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
    _prepared: dict[object, "Preparation"] = field(default_factory=dict, init=False, repr=False, compare=False)

    def preparation(self, plan: "Plan", lagtime: int | None = None) -> "Preparation":
        """For this plan, at any lag. The latest is kept for other plans that would measure the same."""
        problem = self if lagtime is None else replace(self, lagtime=lagtime)
        key = (problem.lagtime, plan.n_states, plan.dim, repr(plan.recipe), bool(plan.modules), plan.device)
        if key not in self._prepared:
            self._prepared.clear()
            self._prepared[key] = Preparation.of(plan, problem)
        protocol, validation = self._prepared[key]
        return Preparation(replace(protocol, task=plan), validation)


@dataclass(frozen=True)
class Plan(Task):
    """Settings that have passed all checks."""

    reversible: bool
    device: torch.device
    seed: int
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


class Preparation(NamedTuple):
    """What fits of one problem have in common, whatever their seeds."""

    protocol: Protocol
    validation: PairSet | None

    @classmethod
    def of(cls, plan: Plan, problem: Problem) -> "Preparation":
        """Measure the data."""
        rng, validation = np.random.default_rng(0), None
        with _threads(plan, problem), seeded(0, plan.device):
            frames, pairs = Frames([*problem.data, *(problem.validation or [])]), problem.data.pairs(problem.lagtime)
            inputs = Inputs(frames, *problem.standardisation, plan.device)
            pool = pair_set(inputs, pairs, problem.weights, POOL_PAIRS, rng)
            check_enough_pairs(len(pool), plan.n_states, "The data with a positive weight")
            if problem.validation is not None:
                given = problem.validation.pairs(problem.lagtime)
                held = pair_set(inputs, given, problem.validation_weights, VALIDATION_PAIRS, rng)
                check_enough_pairs(len(held), plan.n_states, "The validation data")
                validation = replace(held, starts=held.starts + sum(problem.data.lengths))
            return cls(Protocol.of(plan, pool, pairs), validation)


def _threads(plan: Plan, problem: Problem) -> AbstractContextManager[None]:
    """A small network's operations are too short to share between threads, which only slow it down."""
    is_small = problem.data.n_features <= ONE_THREAD_FEATURES and not (plan.modules or plan.recipe.hidden_layers)
    return one_thread() if is_small else nullcontext()


class Fit:
    """Call :meth:`train`, then :meth:`model`, which works even if training was interrupted."""

    def __init__(self, plan: Plan, problem: Problem) -> None:
        self.plan, self.problem, self.history = plan, problem, History()
        self._rng = np.random.default_rng(plan.seed)
        self._run: Run | None = None
        self._judged: _Analysis | None = None
        self._model: VAMPNetModel | None = None
        self._is_trained = False

    def train(self, cross_validate: bool = True, preparation: Preparation | None = None) -> None:
        """Train the lobes and judge their processes; without ``cross_validate``, never by further networks."""
        plan, rng = self.plan, self._rng
        protocol, given = preparation or self.problem.preparation(plan)
        with _threads(plan, self.problem), seeded(int(rng.integers(2**62)), plan.device):
            train, held = protocol.split(rng) if given is None else (protocol.pool, given)
            self._run = run = protocol.run(train, held, rng, self.history)
            run.train()
            self._is_trained = True
            analysis = self._analyse(run)
            may_fold = cross_validate and given is None and plan.recipe.validation_fraction > 0
            analysis.kinetics.held_out = self._judge(analysis, protocol, run, held, may_fold)
            self._judged = analysis

    @property
    def kinetics(self) -> Kinetics:
        """Of the training data, after :meth:`train`. Unlike the model, it costs no search for warnings."""
        assert self._judged is not None
        return self._judged.kinetics

    def _judge(
        self, analysis: _Analysis, protocol: Protocol, run: Run, held: PairSet | None, may_fold: bool
    ) -> HeldOut | None:
        """By the held-out part if that settles every process, or else by all folds in turn."""
        plan, problem, koopman, order = self.plan, self.problem, analysis.koopman, analysis.network.order
        if problem.data.provenance.bias:  # which leaves no timescales to judge
            return None
        verdict, has_doubt = None, True
        if held is not None:
            part = judging.moments_of(run, order, held, problem.lagtime)
            verdict, has_doubt = judge_by_part(koopman, part, analysis.events)
        if may_fold and (has_doubt or protocol.measurement.is_scarce):
            unseen = judging.cross_validated_moments(protocol, run, order, problem.lagtime, self._rng)
            if len(unseen) > 1:
                scores = [vamp_score(fold.combine(), fold.combine(), 2, plan.dim) for fold in unseen]
                self.history.cross_validated_score = float(np.mean(scores))
                weights = block_weights(sum(len(fold.second) for fold in unseen), HELD_OUT_SAMPLES, plan.seed)
                return judge_by_folds(koopman, unseen, weights)
        # Shuffled pairs neighbour those in training: they can raise doubt, but confirm nothing.
        is_shuffled = problem.validation is None and (problem.data.paired or plan.recipe.split == "shuffled")
        return None if is_shuffled else verdict

    def model(self) -> VAMPNetModel | None:
        """The model of the best weights so far, if there are any."""
        if self._model is None and self._run is not None and self._run.lobes is not None:
            with _threads(self.plan, self.problem), on_cpu_by_default(), serial_numpy():
                self._model = self._finish(self._judged or self._analyse(self._run))
        return self._model

    def _analyse(self, run: Run) -> _Analysis:
        """The kinetics of the training data, with the states ordered by falling population."""
        assert run.lobes is not None
        n_features = self.problem.data.n_features
        standardisation = (np.zeros(n_features), np.ones(n_features)) if self.plan.modules else None
        mean, scale = standardisation or self.problem.standardisation
        network = Network(run.lobes.eval(), mean, scale, np.arange(self.plan.n_states))
        kinetics = self._kinetics(network, run)
        moments = kinetics.moments(self.problem.lagtime).combine()
        is_biased = isinstance(kinetics, BiasedKinetics)
        koopman = kinetics.koopman() if is_biased else estimate(moments, self.plan.reversible)
        order = np.argsort(-koopman.stationary_distribution, kind="stable")
        network = replace(network, order=order)
        if isinstance(kinetics.rows, np.ndarray):
            for rows in spans(len(kinetics.rows), 2**16):
                kinetics.rows[rows] = kinetics.rows[rows][:, order]
        else:
            kinetics = self._kinetics(network, run)
        moments = moments.reordered(order)
        koopman = kinetics.koopman() if is_biased else estimate(moments, self.plan.reversible)
        return _Analysis(network, kinetics, moments, koopman, kinetics.events(koopman))

    def _kinetics(self, network: Network, run: Run) -> Kinetics:
        data = self.problem.data
        lazy = LazyMemberships(network, data)
        is_small = 4 * len(lazy) * self.plan.n_states <= KEPT_MEMBERSHIP_BYTES + sum(array.nbytes for array in data) / 4
        rows: Rows = lazy
        if is_small and not np.isfinite(rows := run.first_memberships(len(lazy))).all():
            lazy.compute()  # which names the frame
        return kinetics_class(bool(data.provenance.bias))(
            rows, data, self.problem.lagtime, self.plan.reversible, self.problem.weights
        )

    def _finish(self, analysis: _Analysis) -> VAMPNetModel:
        plan, problem, (network, kinetics, sampled, koopman, events) = self.plan, self.problem, analysis
        if (held_out := kinetics.held_out) is not None:
            self.history.overfitted = held_out.contradictions(koopman)
        warnings = self._training_findings() + kinetics.findings(koopman, events)
        settings = plan.settings | {"seed": plan.seed, "weighted": problem.weights is not None}
        moments, sampled = (replace(each, third=None) for each in (koopman.plain.moments, sampled))
        provenance = problem.data.provenance
        populations = koopman.stationary_distribution if provenance.bias else None
        return VAMPNetModel(
            network,
            moments,
            plan.reversible,
            provenance,
            self.history,
            events,
            warnings,
            settings,
            held_out,
            sampled,
            None,
            populations,
        )

    def _training_findings(self) -> list[str]:
        history = self.history
        if self._judged is None:
            state = "no unseen data has judged it" if self._is_trained else "it has not converged"
            return [f"Training was interrupted; this is the best model so far, and {state}."]
        findings = []
        if not history.converged or history.steps[-1] == self.plan.recipe.step_limit:
            findings.append(
                f"Training had not converged after {history.steps[-1]:,} steps. "
                "Raise max_steps, or lower learning_rate."
            )
        is_judged = self.plan.recipe.validation_fraction and not self.problem.data.provenance.bias
        if np.isnan(history.validation_score) and is_judged:
            findings.append(
                "There is too little data to hold any out, so overfitting would go unnoticed. Use more data."
            )
        return findings


def fit_model(
    plan: Plan, problem: Problem, cross_validate: bool = True, preparation: Preparation | None = None
) -> VAMPNetModel:
    """One fit that keeps its warnings in the model instead of raising them."""
    fit = Fit(plan, problem)
    fit.train(cross_validate, preparation)
    model = fit.model()
    assert model is not None
    return model


def run_seed(seed: int, index: int) -> int:
    """The seed of one of many runs; it does not depend on how many there are."""
    return int(np.random.SeedSequence(seed, spawn_key=(index,)).generate_state(1)[0] >> 1)
