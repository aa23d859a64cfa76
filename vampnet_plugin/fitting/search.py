"""Training the networks that the rule needs. Their seed is fixed, so the choice depends on the data alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import nn

from vampnet_plugin.data.trajectories import lagged_pairs
from vampnet_plugin.fitting import reasons, rule
from vampnet_plugin.fitting.agreement import Guesses
from vampnet_plugin.fitting.fit import Fit, run_fit
from vampnet_plugin.fitting.problem import Problem
from vampnet_plugin.fitting.rule import Process
from vampnet_plugin.kinetics.estimators.plain import least_squares, time_symmetric
from vampnet_plugin.kinetics.events import Events
from vampnet_plugin.kinetics.moments import Moments
from vampnet_plugin.kinetics.observations import typical_length
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.support.arrays import Indices
from vampnet_plugin.training.choice import Choice, Level
from vampnet_plugin.training.judging import Fold
from vampnet_plugin.training.lobes import Lobes, Softmax
from vampnet_plugin.training.network import Network
from vampnet_plugin.training.plan import Plan
from vampnet_plugin.training.settings import MIN_PAIRS_PER_STATE
from vampnet_plugin.training.start.basins import Basins
from vampnet_plugin.training.torch_state import on_cpu_by_default

Plans = Callable[[int], Plan]  # gives the settings of the search's network with so many states


class Outcome(NamedTuple):
    """The choice, and what the search leaves to the fit that follows it.

    Attributes
    ----------
    choice : Choice
    start : Network or None
        Gives the states that were agreed on, from which the fit starts.
    folds : list of Fold or None
        The networks that agreed on them. They also judge the fit, and join its model.
    single_state : VAMPNetModel or None
        The finished model, if nothing is slow.
    """

    choice: Choice
    start: Network | None = None
    folds: list[Fold] | None = None
    single_state: VAMPNetModel | None = None


def _trained(plans: Plans, problem: Problem, n_states: int, lagtime: int) -> Fit:
    affordable = max(2, len(lagged_pairs(problem.data, lagtime)) // MIN_PAIRS_PER_STATE)
    return run_fit(plans(min(n_states, affordable)), problem.at_lag(lagtime), cross_validate=False)


def _timescales(fit: Fit) -> list[float]:
    sampled = fit.kinetics.observations.sampled
    return np.minimum(time_symmetric(sampled).timescales(), sampled.n_pairs).tolist()  # type: ignore[no-any-return]


def _processes(fit: Fit, folds: list[Fold], guesses: Guesses, groups: Indices) -> list[Process]:
    """Describe the processes of ``fit``, slowest first, beside the level that ``groups`` make.

    The timescales are corrected for memory, since blur can make the slowest process look faster than others.
    """
    if not folds:
        return []
    model = fit.kinetics.estimation.corrected or fit.kinetics.model
    events = fit.kinetics.estimation.events(model)
    verdict = fit.verdict_of_folds(folds, model)
    processes = []
    for index, rare_states in enumerate(events.rare_states):
        share, correlation = guesses.beyond(groups, rare_states)
        process = Process(
            timescale=float(np.minimum(model.timescales()[index], model.n_pairs)),
            unseen_timescale=float(np.minimum(verdict.timescales[index], model.n_pairs)),
            is_confirmed=bool(verdict.confirmed[index]),
            n_events=events.counts[index],
            rare_states=rare_states,
            share=share,
            correlation=correlation,
        )
        processes.append(process)
    return processes


def _single_state(fit: Fit, choice: Choice) -> VAMPNetModel:
    """Return the model of data in which nothing is slow."""
    searched = fit.network
    n_pairs = fit.kinetics.observations.sampled.n_pairs
    with on_cpu_by_default():
        layer = nn.Linear(len(searched.mean), 1, device="meta").to_empty(device="cpu").float()
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    network = Network(Lobes(nn.Sequential(layer, Softmax())).eval(), searched.mean, searched.scale, np.arange(1))
    moments = Moments(choice.lagtime, n_pairs, np.full((2, 2), float(n_pairs)))
    kinetic_model = least_squares(moments)
    return VAMPNetModel(
        network=network,
        kinetic_model=kinetic_model,
        plain_model=kinetic_model,
        sampled_moments=moments,
        reversible=False,
        provenance=fit.problem.data.provenance,
        history=fit.history,
        events=Events([], [], []),
        warnings=[*fit.problem.data.provenance.warnings, reasons.NOTHING_SLOW],
        settings=fit.settings | {"n_states": 1},
        choice=choice,
    )


def _choose_under_bias(plans: Plans, problem: Problem, n_states: int | None) -> Outcome:
    """Choose for biased runs. No lag makes their kinetics physical, so the shortest serves."""
    if n_states is None:
        n_states = Basins.of(problem.measured(plans(2)).pool).n_basins
    choice = _record(n_states, problem.lagtime, [reasons.UNDER_BIAS], {}, problem.data.timestep_ps)
    return Outcome(choice)


def _record(n_states: int, lagtime: int, why: list[str], scan: dict[int, list[float]], step: float | None) -> Choice:
    """Return a choice without levels. ``scan`` holds the timescales at each lag that a network was trained at."""
    lagtimes = sorted(scan)
    return Choice(
        n_states=n_states,
        lagtime=lagtime,
        has_levelled=False,  # the fit finds that out
        reasons=why,
        runners_up=[],
        lagtimes=lagtimes,
        timescales=[scan[lag] for lag in lagtimes],
        timestep_ps=step,
    )


def choose(plans: Plans, problem: Problem, n_states: int | None, lagtime: int | None) -> Outcome:
    """Choose whichever of ``n_states`` and ``lagtime`` is None, by the rule in :mod:`vampnet_plugin.fitting.rule`."""
    if problem.data.provenance.bias:
        return _choose_under_bias(plans, problem, n_states)
    run_length = typical_length(problem.data)
    step = problem.data.timestep_ps
    search_states = max(rule.SEARCH_STATES, n_states or 0)

    first_lag = lagtime or rule.first_lag(run_length)
    fit = _trained(plans, problem, search_states, first_lag)
    scan = {first_lag: _timescales(fit)}
    lag = lagtime or rule.training_lag(np.array(scan[first_lag]), run_length)
    why_lag = reasons.why_lag(lag, lagtime is not None, step)
    if n_states is not None:
        return Outcome(_record(n_states, lag, ["States: as given.", why_lag], scan, step))

    if lag != first_lag:
        fit = _trained(plans, problem, search_states, lag)
        scan[lag] = _timescales(fit)
    shortest = rule.shortest_timescale(np.array(scan[lag]), lag)
    one_state = replace(_record(1, lag, [reasons.NOTHING_SLOW], scan, step), shortest=shortest)
    outcome = _choose_states(fit, one_state, why_lag)
    seemed_slow = scan[lag][0] > shortest
    if outcome.single_state is not None and seemed_slow:
        return _choose_states(_trained(plans, problem, 2, lag), one_state, why_lag, is_second_search=True)
    return outcome


class _Levels(NamedTuple):
    """All ways to join the search's states, as the union of each state, and the number of unions that is taken."""

    levels: tuple[Level, ...]
    groupings: tuple[Indices, ...]
    n_states: int

    @classmethod
    def of(cls, guesses: Guesses, sampled: Moments, shortest: float, apart: Process | None = None) -> "_Levels":
        """Take the finest level that is agreed on. The rarer side of ``apart`` gets a state in any case."""
        found = guesses.levels(sampled, apart.rare_states if apart else ())
        levels, groupings = zip(*found, strict=True)
        fewest = 2 if apart else 1
        return cls(levels, groupings, max(fewest, rule.finest_agreed(levels, shortest)))

    @property
    def place(self) -> int:
        return [level.n_states for level in self.levels].index(self.n_states)

    @property
    def groups(self) -> Indices:
        if self.n_states == 1:
            return np.zeros_like(self.groupings[0])
        return self.groupings[self.place]


def _choose_states(fit: Fit, choice: Choice, why_lag: str, is_second_search: bool = False) -> Outcome:
    """Complete ``choice``, which is so far that of a single state, with the level of ``fit`` that the runs agree on."""
    sampled = fit.kinetics.observations.sampled
    shortest = choice.shortest or 0.0
    folds = fit.train_folds()
    guesses = Guesses.of(fit.network, folds)

    taken = _Levels.of(guesses, sampled, shortest)
    processes = _processes(fit, folds, guesses, taken.groups)
    added = rule.hidden_slowest(processes, shortest, is_second_search)
    if added:
        taken = _Levels.of(guesses, sampled, shortest, added)
    left_out = rule.left_out(processes, shortest, added)
    if left_out:
        # No other run can agree on a state that one run alone shows. That must not cost the states they do agree on.
        with_excursion = _Levels.of(guesses, sampled, shortest, left_out)
        if with_excursion.n_states > taken.n_states + 1:
            taken = with_excursion
            added = left_out
            left_out = None

    choice = replace(choice, levels=taken.levels)
    if taken.n_states == 1:
        return Outcome(choice, single_state=_single_state(fit, choice))
    step = choice.timestep_ps
    runners_up = []
    for level in taken.levels:
        if abs(level.n_states - taken.n_states) == 1:
            runners_up.append((level.n_states, choice.lagtime, reasons.why_not(level, taken.n_states, shortest, step)))
    why_states = reasons.why_states(taken.levels[taken.place], shortest, added is not None, step)
    within_states = [
        process.timescale
        for process in processes
        if process.is_trusted and guesses.beyond(taken.groups, process.rare_states)[0] < rule.HIDDEN
    ]
    choice = replace(
        choice,
        n_states=taken.n_states,
        rival_timescales=tuple(rule.rival_timescales(processes)),
        left_out_timescale=left_out.timescale if left_out else None,
        next_timescale=max(within_states, default=None),
        reasons=[why_states, why_lag],
        runners_up=runners_up,
    )
    return Outcome(choice, start=fit.network.lumped(taken.groups), folds=folds)
