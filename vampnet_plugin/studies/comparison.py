"""VAMPnets beside Markov state models, on the same folds and scored by the same code."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from vampnet_plugin.data.checks import survey
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.data.trajectories import Trajectories, lagged_pairs, require_unbiased
from vampnet_plugin.estimator import VAMPNet, variant
from vampnet_plugin.fitting.fit import run_fit, run_seed
from vampnet_plugin.fitting.problem import Problem, checked_problem
from vampnet_plugin.fitting.request import Request
from vampnet_plugin.kinetics.estimators.plain import least_squares
from vampnet_plugin.kinetics.moments import Moments
from vampnet_plugin.kinetics.scores import vamp_model, vamp_score
from vampnet_plugin.studies import baselines
from vampnet_plugin.studies.parallel import Failure, run_tasks
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.display import Record, ShownAsTable, TextTable, cells, record
from vampnet_plugin.support.exceptions import as_list, whole_number
from vampnet_plugin.support.units import Lag, format_time
from vampnet_plugin.training.plan import Plan

BLOCKS_PER_FOLD, MIN_BLOCK_LAGS = 10, 20

Key = tuple[str, int]
Segments = list[tuple[int, slice]]


class _Fold(NamedTuple):
    train: Segments
    test: Segments
    seed: int
    dim: int
    plans: list[Plan]
    msm_states: list[int]
    clusterings: dict[str, Any]
    tica: bool


class _Outcome(NamedTuple):
    score: float
    squared_singular_values: Array
    timescales: Array
    seconds: float
    vampe_score: float
    n_states: int


def mean_interval(values: Array) -> tuple[float, float, float]:
    """Return the mean over folds with Student's 95 % interval."""
    half = stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(len(values))
    return float(np.mean(values)), float(np.mean(values) - half), float(np.mean(values) + half)


@dataclass(frozen=True, repr=False)
class Comparison(ShownAsTable):
    """Results by ``(method, n_states)``, such as ``("vampnet", 4)`` or ``("msm", 4)``, with one row per fold.

    Attributes
    ----------
    scores : held-out VAMP-2 scores of ``dim`` singular functions, plus the constant's 1
    squared_singular_values, timescales : from the training folds; timescales are in frames
    seconds : the time to fit, on one thread
    predefined : the methods whose states were given, and may thus have seen the held-out data
    vampe_scores : held-out VAMP-E scores. VAMP-2 whitens again on the held-out data, and so forgives a state that
        is far rarer or commoner there than in training; VAMP-E does not
    """

    scores: dict[Key, Array]
    squared_singular_values: dict[Key, Array]
    timescales: dict[Key, Array]
    seconds: dict[Key, Array]
    lagtime: int
    dim: int
    timestep_ps: float | None
    predefined: list[str]
    vampe_scores: dict[Key, Array] = field(default_factory=dict)

    def rival(self, key: Key) -> Key:
        """Return the VAMPnet that ``key`` is measured against: the largest with no more states, else the smallest."""
        sizes = sorted(n for method, n in self.scores if method == "vampnet")
        return "vampnet", max((n for n in sizes if n <= key[1]), default=sizes[0])

    def verdict(self, key: Key, score: str = "VAMP2") -> str:
        """Say whether ``key`` beats its :meth:`rival` in "VAMP2" or "VAMPE", by the difference's 95 % interval."""
        if score not in ("VAMP2", "VAMPE"):
            raise ValueError(f"score must be 'VAMP2' or 'VAMPE', got {score!r}.")
        rival, scores = self.rival(key), self.scores if score == "VAMP2" else self.vampe_scores
        mean, low, high = mean_interval(scores[key] - scores[rival])
        outcome = "wins over" if low > 0 else "loses to" if high < 0 else "ties with"
        return f"{outcome} vampnet {rival[1]} ({mean:+.3f})"

    def records(self) -> list[Record]:
        """Return the held-out scores of each method and number of states, with their intervals over the folds."""
        return [
            record(name, *mean_interval(values), method=method, states=n_states)
            for name, scores in (("held-out VAMP-2", self.scores), ("held-out VAMP-E", self.vampe_scores))
            for (method, n_states), values in scores.items()
        ]

    def table(self) -> TextTable:
        """Return one row per method and number of states."""
        scores: dict[tuple[str, int], list[str]] = {key: [] for key in self.scores}
        for each in self.records():
            scores[each["method"], each["states"]] += cells(each, "{estimate:.3f} ({low:.3f} to {high:.3f})")
        rows = []
        for key, texts in scores.items():
            method, n_states = key
            vamp2, vampe, *_ = *texts, ""  # a pickle of the first release has no VAMP-E
            values = np.median(self.squared_singular_values[key], axis=0)[: n_states - 1]
            times = np.median(self.timescales[key], axis=0)[: n_states - 1]
            row = [method, str(n_states), vamp2, vampe]
            row.append(" ".join(f"{value:.3f}" for value in values))
            row.append(", ".join(format_time(time, self.timestep_ps) for time in times))
            row.append(f"{np.median(self.seconds[key]):.1f}")
            row.append("" if method == "vampnet" else self.verdict(key))
            rows.append(row)
        header = ["method", "states", "held-out VAMP-2 (95 %)", "held-out VAMP-E (95 %)", "squared singular values"]
        header += ["timescales", "seconds", "in VAMP-2"]
        notes = [
            "Scores are means over the folds, and the other numbers are medians.",
            "Verdicts compare fold by fold, which cancels what the folds share.",
        ]
        notes += [
            f"The states of {name!r} were given, so they may have seen the held-out data." for name in self.predefined
        ]
        title = (
            f"Lag {format_time(self.lagtime, self.timestep_ps)}, {self.dim} singular value(s) besides the constant's"
        )
        return TextTable(title, header, rows, notes)


def make_folds(pairs: Pairs, n_folds: int, rng: np.random.Generator) -> list[tuple[Segments, Segments]]:
    """For each fold, return the pieces of trajectories to train on and to test on. Each fold spans all the data."""
    affordable = pairs.frame_offsets[-1] // (MIN_BLOCK_LAGS * pairs.offset)
    edges = pairs.block_edges(int(np.clip(affordable // n_folds, 1, BLOCKS_PER_FOLD)) * n_folds)
    if len(edges) <= n_folds:
        raise ValueError(f"The data is too short for {n_folds} folds. Use fewer.")
    folds = np.concatenate([rng.permutation(n_folds) for _ in range(0, len(edges), n_folds)])[: len(edges) - 1]
    splits = []
    for fold in range(n_folds):
        parts: tuple[Segments, Segments] = [], []
        for is_test, run in groupby(range(len(folds)), (folds == fold).tolist().__getitem__):
            blocks = list(run)
            pieces = pairs.segments(edges[blocks[0]], edges[blocks[-1] + 1])
            parts[is_test].extend(piece for piece in pieces if piece[1].stop - piece[1].start > pairs.offset)
        splits.append(parts)
    return splits


def _cut(arrays: Sequence[Array], segments: Segments) -> list[Array]:
    return [arrays[trajectory][rows] for trajectory, rows in segments]


def _outcome(train: Moments, test: Moments, timescales: Array, seconds: float, dim: int) -> _Outcome:
    def padded(values: Array) -> Array:
        return np.pad(values[:dim], (0, max(0, dim - len(values))))

    squares = padded(vamp_model(train).singular_values ** 2)
    vamp2, vampe = (vamp_score(train, test, r, dim) for r in (2, "E"))
    return _Outcome(vamp2, squares, padded(timescales), seconds, vampe, train.n_states)


def _run_fold(whole: Problem, fold: _Fold) -> dict[Key, _Outcome]:
    train, test = (Trajectories(_cut(whole.data, part), whole.data.provenance) for part in (fold.train, fold.test))
    problem, outcomes = Problem(train, whole.lagtime, survey(train, quiet=True), None), {}
    for plan in fold.plans:
        start = time.perf_counter()
        model = run_fit(replace(plan, seed=fold.seed), problem, cross_validate=False).model()
        seconds = time.perf_counter() - start
        seen, unseen = (
            model.kinetics(part, False).observations.moments(whole.lagtime).combine() for part in (train, test)
        )
        outcomes["vampnet", plan.n_states] = _outcome(seen, unseen, model.timescales(), seconds, fold.dim)

    def discrete(dtrajs: Sequence[Sequence[Array]], start: float) -> _Outcome:
        n_states = 1 + max(int(dtraj.max()) for part in dtrajs for dtraj in part)
        seen, unseen = (baselines.count_moments(part, max(2, n_states), whole.lagtime) for part in dtrajs)
        timescales = baselines.msm_timescales(seen)
        return _outcome(seen, unseen, timescales, time.perf_counter() - start, fold.dim)

    def clustered(estimator: Any, parts: Sequence[Sequence[Array]], start: float) -> _Outcome:
        assign = baselines.fit_clustering(estimator, parts[0])
        return discrete([baselines.in_chunks(assign, part) for part in parts], start)

    if fold.tica:
        start = time.perf_counter()
        slowest = baselines.ridge_tica(problem, fold.dim)
        seen, unseen = (baselines.coordinate_moments(slowest, part, whole.lagtime) for part in (train, test))
        timescales = least_squares(seen).timescales()
        outcomes["tica", fold.dim + 1] = _outcome(seen, unseen, timescales, time.perf_counter() - start, fold.dim)

    if not fold.msm_states:
        return outcomes
    start = time.perf_counter()
    project = baselines.kinetic_map(problem)
    projected = [baselines.in_chunks(project, part) for part in (train, test)]
    tica_seconds = time.perf_counter() - start
    for n_states in fold.msm_states:
        estimator = baselines.k_means(n_states, fold.seed)
        outcomes["msm", n_states] = clustered(estimator, projected, time.perf_counter() - tica_seconds)
    for name, source in fold.clusterings.items():
        start = time.perf_counter()
        if isinstance(source, np.ndarray):
            dtrajs = Frames(whole.data).split(source)
            outcomes[name, int(source.max()) + 1] = discrete([_cut(dtrajs, fold.train), _cut(dtrajs, fold.test)], start)
        else:
            outcome = clustered(source, (train, test), start)
            outcomes[name, outcome.n_states] = outcome
    return outcomes


def compare(
    data: Any,
    lagtime: Lag,
    n_states: int | Sequence[int],
    dim: int | None = None,
    *,
    msm_states: Sequence[int] = (),
    clusterings: Mapping[str, Any] | None = None,
    tica: bool = False,
    n_folds: int = 5,
    estimator: VAMPNet | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Cross-validate VAMPnets beside MSMs from kinetic-map TICA and k-means.

    All methods are fitted on the same training folds, and scored on the held-out fold by the same code.

    Parameters
    ----------
    data
        Trajectories: an array of shape (frames, features), a list of such arrays, or what :func:`load` returns.
    lagtime : int or str
        The lag in frames, or as a time such as "10 ps".
    n_states : int or sequence of int
        The numbers of states for both methods.
    dim : int, optional
        How many singular values are scored, besides that of the constant. The default is ``min(n_states) - 1``.
    msm_states : sequence of int
        Further numbers of states for the MSM alone, which usually needs many.
    clusterings : dict, optional
        Further methods by name. Each is discrete trajectories, a fitted clustering of deeptime or PyEMMA, or an
        unfitted one of deeptime, which is then fitted to each training fold.
    tica : bool
        Adds linear TICA with a ridge, under the key ``("tica", dim + 1)``.
    n_folds : int
        The number of folds.
    estimator : VAMPNet, optional
        Supplies the network's other settings.
    seed : int
        Decides the folds and the fits.
    n_jobs : int, optional
        The number of fits that run at once, as in joblib. The results do not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default it appears in terminals and notebooks.

    Returns
    -------
    Comparison
        The scores, timescales and run times of each method, with one row for each fold.
    """
    sizes = sorted({whole_number("n_states", n, 2) for n in as_list(np.atleast_1d(n_states).tolist(), "n_states")})
    dim = sizes[0] - 1 if dim is None else whole_number("dim", dim)
    plans = [replace(Request.of(variant(estimator, n_states=n, lagtime=lagtime)).plan(), progress=False) for n in sizes]
    problem = comparable_problem(data, sizes[-1], lagtime)
    if not isinstance(clusterings or {}, Mapping) or {"vampnet", "msm"} & set(clusterings or {}):
        raise ValueError("clusterings must be a dict from names other than 'vampnet' and 'msm' to clusterings.")
    if tica and "tica" in (clusterings or {}):
        raise ValueError("With tica=True, no clustering can be named 'tica'.")
    others = {
        name: source if (states := baselines.given_states(source, problem.data, name)) is None else _dense(states)
        for name, source in (clusterings or {}).items()
    }
    msm_sizes = sorted({*sizes, *(whole_number("msm_states", n, 2) for n in msm_states)})
    return cross_validate(problem, plans, dim, n_folds, seed, n_jobs, progress, msm_sizes, others, tica)


def _dense(states: Array) -> Array:
    """Number the states from zero, without gaps."""
    return np.unique(states, return_inverse=True)[1].astype(np.int32)


def comparable_problem(data: Any, n_states: int, lagtime: Lag) -> Problem:
    """Return the checked data, if it can be cut into folds that all methods can use."""
    problem = checked_problem(Request(n_states, lagtime), data)
    if require_unbiased(problem.data, "a comparison").paired:
        raise ValueError("A comparison needs whole trajectories, not loose time-lagged pairs.")
    if problem.weights is not None:
        raise ValueError("A comparison cannot use weights, and weighted-ensemble segments need them.")
    return problem


def cross_validate(
    problem: Problem,
    plans: list[Plan],
    dim: int,
    n_folds: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
    msm_sizes: Sequence[int] = (),
    others: Mapping[str, Any] = MappingProxyType({}),
    tica: bool = False,
) -> Comparison:
    """Score the networks of ``plans``, and any baselines, on each fold in turn."""
    splits = make_folds(
        lagged_pairs(problem.data, problem.lagtime), whole_number("n_folds", n_folds, 2), np.random.default_rng(seed)
    )
    folds = [
        _Fold(*split, run_seed(seed, index), dim, plans, [*msm_sizes], dict(others), tica)
        for index, split in enumerate(splits)
    ]
    results = {}
    for index, outcome in run_tasks(_run_fold, problem, folds, n_jobs, progress):
        if isinstance(outcome, Failure):
            raise ValueError(f"Fold {index} of the comparison failed with {outcome.reason}")
        results[index] = outcome
    # Some clusterings find another number of states in each fold; the first fold's names them.
    columns = dict(
        zip(results[0], zip(*(results[index].values() for index in range(n_folds)), strict=True), strict=True)
    )
    scores, squares, timescales, seconds, vampe = (
        {key: np.array([outcome[place] for outcome in outcomes]) for key, outcomes in columns.items()}
        for place in range(5)
    )
    predefined = [name for name, source in others.items() if isinstance(source, np.ndarray)]
    return Comparison(
        scores, squares, timescales, seconds, problem.lagtime, dim, problem.data.timestep_ps, predefined, vampe
    )
