"""A scan over lag, number of states and depth, with suggested settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from vampnet_plugin.data.trajectories import frames_of_lag, lagged_pairs, require_unbiased
from vampnet_plugin.estimator import VAMPNet, variant
from vampnet_plugin.fitting.fit import run_fit, run_seed
from vampnet_plugin.fitting.problem import Problem, check_enough_pairs, checked_problem
from vampnet_plugin.fitting.request import Request
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.studies.parallel import Failure, run_tasks
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.display import Record, ShownAsTable, TextTable, cells, time_cell, time_record
from vampnet_plugin.support.exceptions import as_list, warn, whole_number
from vampnet_plugin.support.units import Lag, format_time
from vampnet_plugin.training.plan import Plan

CONVERGED = 0.1
CLEAR_GAP = 3.0
SHOWN_TIMESCALES = 4


class Setting(NamedTuple):
    """One point of a scan. A depth of None is the estimator's own."""

    lagtime: int
    n_states: int
    depth: int | None


@dataclass(frozen=True, repr=False)
class Scan(ShownAsTable):
    """The models of each :class:`Setting`, and why any runs failed."""

    models: dict[Setting, list[VAMPNetModel]]
    failures: dict[Setting, list[str]]
    timestep_ps: float | None

    def timescales(self, setting: Setting) -> Array:
        """Return the median timescales over a setting's runs, in frames."""
        return np.asarray(np.median([model.timescales() for model in self.models[setting]], axis=0))

    def score(self, setting: Setting) -> float:
        """Return the mean completed validation VAMP-2 score. Scores at different lags cannot be compared."""
        return float(np.mean([model.history.completed_score for model in self.models[setting]]))

    def success_rates(self, criterion: Callable[[VAMPNetModel], bool]) -> dict[Setting, float]:
        """Return the share of each setting's runs whose model meets ``criterion``."""
        rates = {}
        for setting, models in self.models.items():
            n_successes = sum(bool(criterion(model)) for model in models)
            rates[setting] = n_successes / (len(models) + len(self.failures[setting]))
        return rates

    @property
    def _finished(self) -> list[Setting]:
        return [setting for setting, models in self.models.items() if models]

    def spectra(self) -> dict[int, Array]:
        """For each lag, return the timescales with the most states, at the depth that scores best."""
        ranked = sorted(self._finished, key=lambda s: (s.lagtime, s.n_states, np.nan_to_num(self.score(s))))
        return {setting.lagtime: self.timescales(setting) for setting in ranked}

    @property
    def suggested_lagtime(self) -> int | None:
        """The shortest lag after which the slowest timescale stays within 10 %, or None if there is none."""
        slowest = {lag: times[0] for lag, times in self.spectra().items() if times[0] > lag}
        for lag in list(slowest)[:-1]:
            later_times = [time for later, time in slowest.items() if later > lag]
            if np.allclose(later_times, slowest[lag], rtol=CONVERGED):
                return lag
        return None

    @property
    def suggested_n_states(self) -> int | None:
        """The most states whose timescales end at a threefold gap, or else the states before the widest gap."""
        spectra = self.spectra()
        lag = self.suggested_lagtime or min(spectra)
        if spectra[lag][0] <= lag:
            return None
        times = np.clip(spectra[lag], lag / 2, 1e300)  # faster ones are noise, and so are their gaps
        gaps = times[:-1] / times[1:]
        if not len(gaps):
            return 2
        clear_gaps = np.flatnonzero(gaps >= CLEAR_GAP)
        last_slow = clear_gaps[-1] if len(clear_gaps) else gaps.argmax()
        return 2 + int(last_slow)

    def _records(self, setting: Setting) -> list[Record]:
        depth = self.models[setting][0].settings["training"]["depth"]
        labels = setting._replace(depth=depth)._asdict()
        rows = []
        for index, time in enumerate(self.timescales(setting), start=1):
            row = time_record("timescale", time, np.nan, np.nan, self.timestep_ps, **labels, index=index)
            rows.append(row | {"validation_score": self.score(setting)})
        return rows

    def records(self) -> list[Record]:
        """Return the median of each timescale, for each setting."""
        return [row for setting in self._finished for row in self._records(setting)]

    def _suggestions(self) -> list[str]:
        of_lag = "No timescale has converged: scan more lags."
        if lag := self.suggested_lagtime:
            of_lag = f"Suggested lag: {format_time(lag, self.timestep_ps)}."
        of_states = "No process is slower than the lag."
        if n_states := self.suggested_n_states:
            of_states = f"Suggested number of states: {n_states}."
        return [of_lag, of_states]

    def table(self) -> TextTable:
        """Return one row per setting, and the suggestions."""
        rows = []
        for setting in self._finished:
            records = self._records(setting)
            lag = format_time(setting.lagtime, self.timestep_ps)
            timescales = ", ".join(map(time_cell, records[:SHOWN_TIMESCALES]))
            rows.append([lag, *cells(records[0], "{n_states}", "{depth}", "{validation_score:.3f}"), timescales])
        header = ["lag", "states", "depth", "validation VAMP-2", "timescales (median)"]
        return TextTable("Scan", header, rows, self._suggestions())


def _run(problem: Problem, task: tuple[Plan, int]) -> VAMPNetModel:
    return run_fit(task[0], problem.at_lag(task[1])).model()


def scan(
    data: Any,
    lagtimes: Sequence[Lag],
    n_states: int | Sequence[int],
    depths: Sequence[int] | None = None,
    *,
    n_runs: int = 3,
    estimator: VAMPNet | None = None,
    weights: Any = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Scan:
    """Train several models for each combination of lag, number of states and depth.

    Parameters
    ----------
    data
        Trajectories: an array of shape (frames, features), a list of such arrays, or what :func:`load` returns.
    lagtimes : sequence of int or str
        The lags in frames, or as times such as "10 ps".
    n_states : int or sequence of int
        Include more states than you expect to need, since a gap shows only below the last slow timescale.
    depths : sequence of int, optional
        The numbers of layers, the output layer included.
    n_runs : int
        The number of models for each combination.
    estimator : VAMPNet, optional
        Supplies the network's other settings.
    weights : list of arrays, optional
        One weight for each frame. A pair of frames counts with the weight of its first.
    seed : int
        Decides all the fits.
    n_jobs : int, optional
        The number of fits that run at once, as in joblib. The results do not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default it appears in terminals and notebooks.

    Returns
    -------
    Scan
        The models, with a suggested lag and number of states.
    """
    lags = as_list(lagtimes, "lagtimes")
    sizes = sorted({whole_number("n_states", n, 2) for n in as_list(np.atleast_1d(n_states).tolist(), "n_states")})
    problem = checked_problem(Request(sizes[-1], lags[0]), data, weights)
    require_unbiased(problem.data, "a scan")
    frames = sorted({frames_of_lag(problem.data, lag) for lag in lags})
    if problem.data.paired and len(frames) > 1:
        raise ValueError("Loose time-lagged pairs hold only one lag. Pass the trajectories to scan others.")
    check_enough_pairs(len(lagged_pairs(problem.data, frames[-1])), sizes[-1])
    chosen_depths = [None] if depths is None else as_list(depths, "depths")
    settings = [Setting(*values) for values in product(frames, sizes, chosen_depths)]
    runs = list(product(settings, range(whole_number("n_runs", n_runs))))
    plans = {}
    for setting in settings:
        changes = {name: value for name, value in setting._asdict().items() if value is not None}
        plans[setting] = Request.of(variant(estimator, **changes)).plan()
    tasks = [
        (replace(plans[setting], seed=run_seed(seed, run), progress=False), setting.lagtime) for setting, run in runs
    ]
    result = Scan({s: [] for s in settings}, {s: [] for s in settings}, problem.data.timestep_ps)
    for index, outcome in sorted(run_tasks(_run, problem, tasks, n_jobs, progress), key=lambda pair: pair[0]):
        setting, _ = runs[index]
        if isinstance(outcome, Failure):
            result.failures[setting].append(outcome.reason)
        else:
            result.models[setting].append(outcome)
    reasons = [reason for reasons in result.failures.values() for reason in reasons]
    if len(reasons) == len(tasks):
        raise ValueError(f"All runs of the scan failed; the first with {reasons[0]}")
    if reasons:
        warn(f"{len(reasons)} of {len(tasks)} runs failed; the first with {reasons[0]}")
    return result
