"""Choosing the lag and the number of states from the data alone, so that every seed gets the same."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import nn

from vampnet_plugin.data.units import format_time
from vampnet_plugin.fitting import MIN_PAIRS_PER_STATE, Fit, Plan, Preparation, Problem, fit_model
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.choice import Choice
from vampnet_plugin.kinetics.events import Events
from vampnet_plugin.kinetics.moments import Moments
from vampnet_plugin.kinetics.spectrum import CLEAR_GAP, LEVEL, OUTLASTS, Spectrum
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.progress import progress_bar
from vampnet_plugin.training.lobes import Lobes, Softmax
from vampnet_plugin.training.network import Network, on_cpu_by_default

PROBE_STATES = 10
MAX_PROBES, MAX_TRIALS = 3, 3
PROBE_REACH = 5  # a network serves lags up to this many times its own
NOT_LEVEL = "No lag levels off"
NOTHING_SLOW = (
    "No slow process was found: none outlasts the lag and holds on unseen data, so the model has a single state. "
    "Try other features, frames saved more often, or more data."
)


class _Search:
    """``plans`` gives the settings of a network with so many states. ``n_states`` and ``lagtime`` may be fixed.

    A network with spare states gives the timescales at all lags. They name the lags worth a trial with the right
    number of states, and the first trial that passes the Chapman-Kolmogorov test wins. Folds have no say in that,
    so they judge a trial only if it ``is_final``: the user's model.
    """

    fit: Fit  # of the last network, which has the settings that were chosen

    def __init__(
        self, plans: Callable[[int], Plan], problem: Problem, n_states: int | None, lagtime: int | None, is_final: bool
    ) -> None:
        self._plans, self._problem, self._n_states, self._lagtime = plans, problem, n_states, lagtime
        self._failed: list[tuple[int, int, str]] = []
        self._is_final = is_final

    def _time(self, frames: float) -> str:
        return format_time(frames, self._problem.data.timestep_ps)

    def _prepare(self, n_states: int, lagtime: int) -> Preparation:
        self.fit = Fit(self._plans(n_states), replace(self._problem, lagtime=lagtime))
        return self._problem.preparation(self.fit.plan, lagtime)

    def _train(self, preparation: Preparation, cross_validate: bool) -> Kinetics:
        self.fit.train(cross_validate, preparation)
        self._bar.update()
        return self.fit.kinetics

    def _probe(self, n_states: int, lagtime: int) -> Spectrum:
        affordable = max(3, len(self._problem.data.pairs(lagtime)) // MIN_PAIRS_PER_STATE)
        preparation = self._prepare(min(n_states, affordable), lagtime)
        # Only scarce data calls for fewer states, though for so few it may not measure as scarce.
        is_scarce = preparation.protocol.measurement.is_scarce or n_states < PROBE_STATES
        kinetics = self._train(preparation, is_scarce)
        held_out = kinetics.held_out
        return Spectrum.of(kinetics, held_out if is_scarce and held_out and held_out.n_networks else None)

    def _without_spare_states(self, lagtime: int) -> Spectrum | None:
        """Of the network that grows from two states for as long as all its processes are confirmed.

        On scarce data spare states memorise. Their processes mix with a real one, and then none is confirmed.
        """
        found = None
        for n_states in range(2, PROBE_STATES):
            spectrum = self._probe(n_states, lagtime)
            if not (spectrum.unseen and spectrum.unseen.confirmed.all() and spectrum.n_real == n_states - 1):
                break
            found = spectrum
        return found

    def _n_processes(self, spectrum: Spectrum, lagtime: int) -> int:
        return self._n_states - 1 if self._n_states else max(1, spectrum.n_processes(lagtime))

    def _candidates(self, spectrum: Spectrum) -> list[int]:
        """The lags that keep the essential processes and have levelled off; or else the longest that keeps them."""
        if self._lagtime:
            return [self._lagtime]
        n_kept = min(self._n_states - 1, spectrum.n_real) if self._n_states else spectrum.n_essential
        fastest = spectrum.best[max(n_kept, 1) - 1] / (1 if spectrum.n_separated else OUTLASTS)
        lags = [lag for lag in spectrum.lagtimes if lag < fastest] or spectrum.lagtimes[:1]
        return [lag for lag in lags if spectrum.has_levelled(lag, self._n_processes(spectrum, lag))] or lags[-1:]

    def _spectrum(self) -> Spectrum:
        spectrum = self._probe(n_states := max(PROBE_STATES, (self._n_states or 0) + 2), self._lagtime or 1)
        is_lost = spectrum.unseen and not spectrum.n_real and not self._n_states
        if is_lost and (smaller := self._without_spare_states(spectrum.lagtime)):
            spectrum, n_states = smaller, smaller.n_real + 1
        for _ in range(MAX_PROBES - 1):
            if (lag := self._candidates(spectrum)[0]) <= PROBE_REACH * spectrum.lagtime:
                break
            later = self._probe(n_states, lag)
            if later.n_real < max(1, spectrum.n_separated):
                break
            spectrum = later
        return spectrum

    def _trial(self, n_states: int, lagtime: int) -> str | None:
        """What speaks against these settings."""
        kinetics = self._train(self._prepare(n_states, lagtime), self._is_final)
        if kinetics.default_multiples() == [1] or kinetics.ck_test().passed:
            return None
        return "the Chapman-Kolmogorov test fails"

    def run(self, progress: bool | None) -> Choice:
        """Train the networks that it takes."""
        with progress_bar("choosing", None, " networks", progress) as self._bar:
            spectrum = self._spectrum()
            if not spectrum.n_real and not self._n_states:
                return self._record(spectrum, 1, spectrum.lagtime, [NOTHING_SLOW])
            lags = self._candidates(spectrum)[:MAX_TRIALS]
            for lag in lags:
                n_states = self._n_processes(spectrum, lag) + 1
                if (fault := self._trial(n_states, lag)) is None or lag == lags[-1]:
                    break
                self._failed.append((n_states, lag, fault))
        return self._record(
            spectrum,
            n_states,
            lag,
            [self._why_states(spectrum, n_states, lag), self._why_lag(spectrum, n_states, lag, fault)],
        )

    def _why_states(self, spectrum: Spectrum, n_states: int, lagtime: int) -> str:
        if self._n_states:
            return "States: as given."
        last, following = np.append(spectrum.best, 0)[n_states - 2 : n_states]
        where = " on unseen data" if spectrum.unseen else ""
        text = f"States: {n_states - 1} process(es) outlast the lag{where}, down to {self._time(last)}"
        if n_states - 1 == len(spectrum.best):
            is_small = spectrum.unseen and n_states < PROBE_STATES
            limit = "Networks with more states memorise this data" if is_small else "That is all that the scan can hold"
            return f"{text}. {limit}, so there may be more."
        if last > CLEAR_GAP * following:
            return f"{text}, and the next is {last / max(following, 1e-9):,.0f} times faster."
        fault = "is not confirmed" if n_states - 1 == spectrum.n_real and spectrum.unseen else "is too close to the lag"
        return f"{text}. There is no clear gap; the next, at {self._time(following)}, {fault}."

    def _change(self, spectrum: Spectrum, n_states: int, lagtime: int) -> str | None:
        if (rise := spectrum.rise(lagtime, n_states - 1)) is None:
            return None
        return f"timescale {rise[0] + 1} still changes by {rise[2]:+.0%} up to a lag of {self._time(rise[1])}"

    def _why_lag(self, spectrum: Spectrum, n_states: int, lagtime: int, fault: str | None) -> str:
        test = "the Chapman-Kolmogorov test does not fail" if fault is None else fault
        change = self._change(spectrum, n_states, lagtime)
        if self._lagtime:
            return f"Lag: as given. There {test}" + (f", and {change}." if change else ".")
        if spectrum.has_levelled(lagtime, n_states - 1):
            which = "the shortest at which" if fault is None else "the last one tried. There"
            return f"Lag: {which} the timescales stay within {LEVEL:.0%} or their sampling error, and {test}."
        return (
            f"{NOT_LEVEL} while it keeps these processes; {change or 'the trajectories allow no longer one'}. "
            f"The longest that keeps them, {self._time(lagtime)}, gives the best lower bounds. There {test}."
        )

    def _runners_up(self, spectrum: Spectrum, n_states: int, lagtime: int) -> list[tuple[int, int, str]]:
        found, times = self._failed.copy(), spectrum.best
        shorter = [lag for lag in spectrum.lagtimes if lag < lagtime and not self._lagtime][-1:]
        for lag in (lag for lag in shorter if lag not in [failed[1] for failed in found]):
            size = self._n_processes(spectrum, lag) + 1
            found += [(size, lag, change)] if (change := self._change(spectrum, size, lag)) else []
        if not self._n_states:
            if n_states > 2:
                found.append((n_states - 1, lagtime, f"that drops the process of {self._time(times[n_states - 2])}"))
            if n_states <= len(times):
                found.append((n_states + 1, lagtime, f"that adds a process of only {self._time(times[n_states - 1])}"))
        if not (self._lagtime or self._n_states or spectrum.has_levelled(lagtime, n_states - 1)):
            sizes = {lag: int((times[: n_states - 1] > lag).sum()) for lag in spectrum.lagtimes if lag > lagtime}
            level = [(size + 1, lag) for lag, size in sizes.items() if size and spectrum.has_levelled(lag, size)]
            found += (
                [(*level[0], "there the slow processes have levelled off, but the fast ones are lost")] if level else []
            )
        return found

    def _record(self, spectrum: Spectrum, n_states: int, lagtime: int, reasons: list[str]) -> Choice:
        has_levelled = n_states > 1 and spectrum.has_levelled(lagtime, n_states - 1)
        rise = spectrum.rise(lagtime, n_states - 1)
        later = [lag for lag in spectrum.lagtimes if rise and lagtime < lag <= max(rise[1] / 2, spectrum.best[0] / 5)]
        runners_up = self._runners_up(spectrum, n_states, lagtime) if n_states > 1 else []
        scan: Any = spectrum.lagtimes, spectrum.timescales.tolist(), self._problem.data.timestep_ps
        return Choice(n_states, lagtime, has_levelled, reasons, runners_up, *scan, later[::-2][::-1])  # type: ignore[call-arg]


def _single_state(probe: VAMPNetModel, lagtime: int, n_pairs: int) -> VAMPNetModel:
    """The model of data in which nothing is slow. ``probe``, the search's last network, may have another lag."""
    with on_cpu_by_default():
        layer = nn.Linear(probe.n_features, 1, device="meta").to_empty(device="cpu").float()
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    network = Network(
        Lobes(nn.Sequential(layer, Softmax())).eval(), probe.network.mean, probe.network.scale, np.arange(1)
    )
    moments = Moments(lagtime, n_pairs, np.full((2, 2), float(n_pairs)))
    settings = probe.settings | {"n_states": 1}
    return VAMPNetModel(
        network, moments, False, probe.provenance, probe.history, Events([], [], []), [NOTHING_SLOW], settings
    )


def _choose_under_bias(plans: Callable[[int], Plan], problem: Problem, n_states: int | None) -> VAMPNetModel:
    """No lag makes a biased run physical, so the shortest serves, and the scan is not kept."""
    model, lag = fit_model(plans(n_states or PROBE_STATES), problem), problem.lagtime
    if n_states is None:
        n_states = 1 + max(1, int((np.abs(model.eigenvalues[1:]) > np.exp(-1)).sum()))
        model = fit_model(plans(n_states), problem)
    reason = (
        "The run is biased, so there are no timescales to level off. The states are those that outlast the lag in it."
    )
    model.choice = Choice(n_states, lag, False, [reason], [], [], [], problem.data.timestep_ps)
    return model


def with_choice(model: VAMPNetModel | None, choice: Choice | None) -> VAMPNetModel | None:
    """``model`` with the record of its settings, and a warning if its timescales are only bounds."""
    if model is not None and choice is not None:
        model.choice = choice
        if not choice.has_levelled and choice.reasons[-1].startswith(NOT_LEVEL):
            model.warnings.append(choice.reasons[-1])
    return model


def choose(
    plans: Callable[[int], Plan],
    problem: Problem,
    n_states: int | None,
    lagtime: int | None,
    progress: bool | None,
    is_final: bool,
) -> VAMPNetModel:
    """A model with the settings that suit the data. Its ``choice`` says why. Folds judge it only if it ``is_final``."""
    if problem.data.provenance.bias:
        return _choose_under_bias(plans, problem, n_states)
    search = _Search(plans, problem, n_states, lagtime, is_final)
    choice, model = search.run(progress), search.fit.model()
    assert model is not None
    if choice.n_states == 1:
        model = _single_state(model, choice.lagtime, len(problem.data.pairs(choice.lagtime)))
    with_choice(model, choice)
    return model
