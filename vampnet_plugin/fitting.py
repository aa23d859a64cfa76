"""One fit, from checked data to a model and its warnings."""

import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from vampnet_plugin.arrays import Array, Rows
from vampnet_plugin.choosing.choice import Choice
from vampnet_plugin.choosing.rule import falls_short
from vampnet_plugin.data.checks import Standardisation
from vampnet_plugin.data.frames import Frames, spans
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.analysis.biased import kinetics_class
from vampnet_plugin.kinetics.estimation.blocks import block_weights
from vampnet_plugin.kinetics.estimation.corrected import CorrectedModel
from vampnet_plugin.kinetics.estimation.estimates import Memory
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel, vamp_score
from vampnet_plugin.kinetics.estimation.moments import block_moments
from vampnet_plugin.kinetics.validation.events import Events
from vampnet_plugin.kinetics.validation.held_out import HeldOut, judge_by_folds, judge_by_part
from vampnet_plugin.memberships import LazyMemberships
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.training import judging
from vampnet_plugin.training.batches import Inputs, PairSet, pair_set
from vampnet_plugin.training.history import History
from vampnet_plugin.training.judging import Fold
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
    """Data that has passed all checks. If it ``is_mixture`` of conditions, its pooled kinetics mean nothing."""

    data: Trajectories
    lagtime: int
    standardisation: Standardisation
    weights: Array | None
    validation: Trajectories | None = None
    validation_weights: Array | None = None
    is_mixture: bool = False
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
    memory: Memory = False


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
    """Call :meth:`train`, then :meth:`model`, which works even if training was interrupted.

    ``choice`` is the record of the search, if one chose the settings.
    """

    def __init__(self, plan: Plan, problem: Problem, choice: Choice | None = None) -> None:
        self.plan, self.problem, self.choice, self.history = plan, problem, choice, History()
        self.settings = plan.settings | {
            "seed": plan.seed,
            "weighted": problem.weights is not None,
            "memory": plan.memory,
        }
        self._run: Run | None = None
        self._judged: _Analysis | None = None
        self._model: VAMPNetModel | None = None
        self._is_trained = False

    def train(
        self, cross_validate: bool = True, preparation: Preparation | None = None, folds: list[Fold] | None = None
    ) -> None:
        """Train the lobes and judge their processes.

        Without ``cross_validate``, no further networks judge them. ``folds`` are such networks that already exist.
        """
        plan, rng = self.plan, np.random.default_rng(self.plan.seed)
        protocol, given = preparation or self.problem.preparation(plan)
        self._protocol = protocol
        with _threads(plan, self.problem), seeded(int(rng.integers(2**62)), plan.device):
            train, held = protocol.split(rng) if given is None else (protocol.pool, given)
            self._run, began = protocol.run(train, held, rng, self.history), time.perf_counter()
            self._run.train()
            self._is_trained, self._seconds = True, time.perf_counter() - began
            analysis = self._analyse(self._run)
            part = None if held is None else Fold(analysis.network, train, held)
            verdict, has_doubt = self._verdict_of_part(analysis, part)
        may_fold = cross_validate and given is None and plan.recipe.validation_fraction > 0
        if (
            may_fold
            and not self.problem.data.provenance.bias
            and (folds or has_doubt or protocol.measurement.is_scarce)
        ):
            folds = folds or self.train_folds()
            verdict = self.verdict_of_folds(folds, analysis.network, analysis.kinetics.koopman()) if folds else verdict
        if verdict is not None and self.choice is not None and plan.memory:  # a plain estimate may simply be too fast
            timescales, rivals = analysis.kinetics.koopman().timescales(), self.choice.rival_timescales
            verdict = verdict._replace(falls_short=falls_short(timescales, analysis.events.counts, rivals))
        analysis.kinetics.held_out, self._judged = verdict, analysis

    @property
    def kinetics(self) -> Kinetics:
        """Of the training data, after :meth:`train`. Unlike the model, it costs no search for warnings."""
        assert self._judged is not None
        return self._judged.kinetics

    @property
    def network(self) -> Network:
        """The trained network, after :meth:`train`."""
        assert self._judged is not None
        return self._judged.network

    def train_folds(self) -> list[Fold]:
        """Train one more network for each fold of the data, without that fold. Data may be too small to have any."""
        folds = judging.train_folds(self._protocol, self.plan.seed, self._seconds)
        return folds if len(folds) > 1 else []

    def verdict_of_folds(self, folds: list[Fold], network: Network, model: KoopmanModel) -> HeldOut:
        """Judge ``model``, the Koopman model of the states of ``network``, on all the data in turn."""
        with one_thread():
            edges = judging.fold_edges(self._protocol.pairs)
            unseen = [fold.moments(fold.held, network, model, edges) for fold in folds]
            others = [fold for fold in folds if fold.network.n_states != network.n_states]
            trained = [fold.moments(fold.train, network, model) for fold in others]
            at_lag = [each[0][0] for each in unseen]
            scores = [vamp_score(blocks.combine(), blocks.combine(), 2, self.plan.dim) for blocks in at_lag]
            self.history.cross_validated_score = float(np.mean(scores))
            weights = block_weights(sum(len(blocks.second) for blocks in at_lag), HELD_OUT_SAMPLES, self.plan.seed)
            return judge_by_folds(model, unseen, weights, trained)

    def _verdict_of_part(self, analysis: _Analysis, part: Fold | None) -> tuple[HeldOut | None, bool]:
        """Judge the processes by the part of the data that the network itself never saw, and say if doubt remains."""
        problem, model = self.problem, analysis.kinetics.koopman()
        if part is None or problem.data.provenance.bias:  # which leaves no timescales to judge
            return None, True
        verdict, has_doubt = judge_by_part(model, part.moments(part.held, part.network, model), analysis.events)
        # Shuffled pairs neighbour those in training: they can raise doubt, but confirm nothing.
        is_shuffled = problem.validation is None and (problem.data.paired or self.plan.recipe.split == "shuffled")
        return None if is_shuffled else verdict, has_doubt

    def model(self) -> VAMPNetModel | None:
        """The model of the best weights so far, if there are any."""
        if self._model is None and self._run is not None and self._run.lobes is not None:
            with _threads(self.plan, self.problem), on_cpu_by_default(), serial_numpy():
                self._model = self._finish(self._judged or self._analyse(self._run))
        return self._model

    def _analyse(self, run: Run) -> _Analysis:
        """The kinetics of the training data, with the states ordered by falling population."""
        rows = self._memberships(network := run.network(), run)
        order = np.argsort(-self._kinetics(rows).koopman().stationary_distribution, kind="stable")
        network = replace(network, order=order)
        if isinstance(rows, np.ndarray):
            for piece in spans(len(rows), 2**16):
                rows[piece] = rows[piece][:, order]
        kinetics = self._kinetics(rows if isinstance(rows, np.ndarray) else LazyMemberships(network, self.problem.data))
        return _Analysis(network, kinetics, kinetics.events())

    def _memberships(self, network: Network, run: Run) -> Rows:
        data = self.problem.data
        lazy = LazyMemberships(network, data)
        is_small = 4 * len(lazy) * self.plan.n_states <= KEPT_MEMBERSHIP_BYTES + sum(array.nbytes for array in data) / 4
        rows: Rows = lazy
        if is_small and not np.isfinite(rows := run.first_memberships(len(lazy))).all():
            lazy.compute()  # which names the frame
        return rows

    def _kinetics(self, rows: Rows) -> Kinetics:
        plan, problem = self.plan, self.problem
        return kinetics_class(bool(problem.data.provenance.bias))(
            rows, problem.data, problem.lagtime, plan.reversible, problem.weights, memory=plan.memory
        )

    def _finish(self, analysis: _Analysis) -> VAMPNetModel:
        plan, data, (network, kinetics, events) = self.plan, self.problem.data, analysis
        koopman, is_biased, lobe_moments = kinetics.koopman(), bool(data.provenance.bias), None
        if (held_out := kinetics.held_out) is not None:
            self.history.overfitted = held_out.contradictions(koopman)
        if network.lobes.second is not None:
            lagged, lag = LazyMemberships(network, data, instantaneous=False), kinetics.lagtime
            lobe_moments = block_moments(
                kinetics.rows, data.pairs(lag), lag, None, kinetics.weights, timelagged=lagged
            ).combine()
        choice = self.choice and replace(self.choice, has_levelled=not is_biased and kinetics.has_levelled())
        judge = kinetics.findings_of_states if self.problem.is_mixture else kinetics.findings
        return VAMPNetModel(
            network,
            replace(koopman.plain.moments, third=None),
            plan.reversible,
            data.provenance,
            self.history,
            events,
            self._training_findings() + judge(koopman, events),
            self.settings,
            held_out,
            replace(kinetics.sampled, third=None),
            choice,
            reweighted=koopman.stationary_distribution if is_biased else None,
            correction=koopman.correction if isinstance(koopman, CorrectedModel) else None,
            passages=None if is_biased else kinetics.passages(koopman),
            lobe_moments=lobe_moments,
        )

    def _training_findings(self) -> list[str]:
        history = self.history
        if self._judged is None:
            state = "no unseen data has judged it" if self._is_trained else "it has not converged"
            return [f"Training was interrupted; this is the best model so far, and {state}."]
        findings = []
        if not history.converged:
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
