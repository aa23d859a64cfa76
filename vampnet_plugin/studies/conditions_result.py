"""The differences between conditions."""

from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.units import display_unit, format_number, format_span, format_time
from vampnet_plugin.display import Record, ShownAsTable, TextTable, record, time_record
from vampnet_plugin.exceptions import listing
from vampnet_plugin.kinetics.analysis.rates import PassageTimes, RateAnalysis, Rates
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap, interval
from vampnet_plugin.model import VAMPNetModel

QUANTITIES = ("stationary_distribution", "free_energies", "mfpt")
MAX_PASSAGE_STATES = 6  # in the table


class Difference(NamedTuple):
    """One condition less the reference, with its 95 % interval. NaN is unknown."""

    estimate: Array
    low: Array
    high: Array

    @property
    def is_significant(self) -> Array:
        """Whether the interval leaves out zero. One entry in twenty does so by chance."""
        return np.asarray((self.low > 0) | (self.high < 0))


@dataclass(frozen=True, repr=False)
class Conditions(ShownAsTable):
    """The result of ``vp.compare_conditions``.

    Attributes
    ----------
    model : the shared network; its own kinetics are those of all conditions pooled
    conditions : for each condition, a bootstrap on the shared states
    unvisited : for each condition, the states that it never visits
    hidden : the features that only tell the conditions apart, and that the network does not see
    """

    model: VAMPNetModel
    analyses: dict[str, RateAnalysis]
    unvisited: dict[str, list[int]]
    hidden: list[str]
    warnings: list[str]

    @property
    def conditions(self) -> dict[str, Bootstrap]:
        return {name: analysis.bootstrap for name, analysis in self.analyses.items()}

    def _analysis(self, name: str) -> RateAnalysis:
        if name not in self.analyses:
            raise ValueError(f"There is no condition {name!r}; choose from {listing(map(repr, self.analyses))}.")
        return self.analyses[name]

    def rates(self, condition: str, source: object, target: object) -> Rates:
        """Return what ``model.rates`` would, in one condition."""
        return self._analysis(condition).between(source, target)

    def _samples(self, quantity: str, name: str) -> Array:
        """Return the estimate, and then the samples. What the data only bounds is infinite in half of the samples."""
        analysis, n = self._analysis(name), self.model.n_states
        populations = np.where(np.isin(np.arange(n), self.unvisited[name]), 0, analysis.populations.clip(0, 1))
        odds, bounds = logit(populations), logit(analysis.bootstrap.interval("stationary_distribution"))
        populations[1:] = expit(_stretched(odds[0], odds[1:], bounds))
        if quantity == "stationary_distribution":
            return populations
        if quantity == "free_energies":
            with np.errstate(divide="ignore"):
                return np.asarray(-np.log(populations))
        times = np.full((len(populations), n, n), np.nan)
        for i, j in (pair for pair in permutations(range(n), 2) if pair[0] not in self.unvisited[name]):
            rates = analysis.between(i, j)
            if rates.is_lower_bound:
                samples = np.resize(rates.interval(), len(rates.samples))
            else:
                samples = np.exp(_stretched(np.log(rates.mfpt), np.log(rates.samples), np.log(rates.interval())))
            times[:, i, j] = [rates.mfpt if rates.n_events else np.inf, *samples]
        return times

    def difference(self, quantity: str, condition: str | None = None, reference: str | None = None) -> Difference:
        """Return the difference of a quantity between two conditions, with its 95 % interval.

        Parameters
        ----------
        quantity : {"stationary_distribution", "free_energies", "mfpt"}
            A free energy is ``-ln population`` in kT. A passage time is in frames, from the state of each row to that
            of each column.
        condition : str, optional
            The default is the second condition.
        reference : str, optional
            What is subtracted. The default is the first condition.

        Returns
        -------
        Difference
            With ``estimate``, ``low``, ``high`` and ``is_significant``.
        """
        if quantity not in QUANTITIES:
            raise ValueError(f"Choose from {listing(map(repr, QUANTITIES))}, not {quantity!r}.")
        first, second, *_ = self.analyses
        ours, theirs = self._samples(quantity, condition or second), self._samples(quantity, reference or first)
        with np.errstate(invalid="ignore"):
            differences = ours - theirs
        # An unvisited state says nothing of how unlikely it is.
        is_open = np.isinf(differences[0]) & (quantity == "free_energies")
        low, high = (np.where(is_open, np.nan, bound) for bound in interval(differences[1:]))
        return Difference(differences[0], low, high)

    def _population(self, name: str, state: int) -> str:
        if state in self.unvisited[name]:
            return "never visited"
        bootstrap = self.analyses[name].bootstrap
        low, high = np.transpose(bootstrap.interval("stationary_distribution"))[state]
        return f"{bootstrap.prior.stationary_distribution[state]:.1%} ({low:.1%} to {high:.1%})"

    def _free_energy(self, name: str, state: int) -> str:
        energy = self._samples("free_energies", name)[0, state]
        return "never visited" if state in self.unvisited[name] else f"{energy:.2f} kT"

    def _passage(self, name: str, source: int, target: int) -> str:
        rates, step = self.rates(name, source, target), self.model.timestep_ps
        if source in self.unvisited[name]:
            return "never visited"
        span = format_span(*rates.interval(), step)
        return span if rates.is_lower_bound else f"{format_time(rates.mfpt, step)} ({span})"

    def records(self) -> list[Record]:
        """Return each condition's timescales, populations and passage times, and their differences from the first."""
        rows, (first, *others), step = [], self.analyses, self.model.timestep_ps
        for name, analysis in self.analyses.items():
            rows += [
                {"condition": name} | row for row in analysis.bootstrap.records() + PassageTimes(analysis).records()
            ]
        for name in others:
            shares, energies, times = (np.stack(self.difference(quantity, name), axis=-1) for quantity in QUANTITIES)
            own = [record("population", *each, index=state) for state, each in enumerate(shares)]
            own += [record("free energy", a, b, c, "kT", index=state) for state, (a, b, c) in enumerate(energies)]
            for i, j in permutations(range(self.model.n_states), 2):
                estimate, low, high = times[i, j]
                own.append(time_record("mean first-passage time", estimate, low, high, step, source=i, target=j))
            rows += [{"condition": name, "less": first} | row for row in own]
        return rows

    def table(self) -> TextTable:
        """Tabulate each condition beside the first."""
        (first, *others), n = self.analyses, self.model.n_states
        rows = []
        for name in others:
            shares, energies, times = (self.difference(quantity, name) for quantity in QUANTITIES)
            for state in range(n):
                both = [self._population(each, state) for each in (first, name)]
                rows.append([name, f"population of {state}", *both, _shown(shares, state, 100, "points")])
            for state in range(n):
                both = [self._free_energy(each, state) for each in (first, name)]
                rows.append([name, f"free energy of {state}", *both, _shown(energies, state, 1, "kT")])
            for pair in permutations(range(n), 2) if n <= MAX_PASSAGE_STATES else ():
                largest = max((abs(each[pair]) for each in times if np.isfinite(each[pair])), default=1)
                unit = display_unit(self.model.timestep_ps, largest)
                both = [self._passage(each, *pair) for each in (first, name)]
                rows.append([name, "passage {} → {}".format(*pair), *both, _shown(times, pair, *unit)])
        notes = ["* The 95 % interval leaves out zero. One row in twenty does so by chance."]
        notes += [
            f"Hidden from the network, since they only tell the conditions apart: {listing(self.hidden)}."
        ] * bool(self.hidden)
        title = f"{n} shared states at a lag of {format_time(self.model.lagtime, self.model.timestep_ps)}"
        return TextTable(
            title, ["condition", "", f"in {first}", "in the condition", "difference (95 % interval)"], rows, notes
        )


def _stretched(estimate: Array, samples: Array, bounds: Array) -> Array:
    """Spread ``samples`` on each side of the estimate to fill ``bounds``, which also allow for few events."""
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = (bounds - estimate) / (np.array(interval(samples)) - estimate)
        factor = np.where(samples < estimate, *factors)
        return np.where(np.isfinite(factor) & (factor > 1), estimate + factor * (samples - estimate), samples)


def _shown(difference: Difference, place: int | tuple[int, ...], factor: float, unit: str) -> str:
    estimate, low, high = (factor * float(values[place]) for values in difference)
    if np.isnan([low, high]).any() or np.isinf([low, high]).all():
        return "unknown"
    star = " *" * bool(difference.is_significant[place])
    if np.isinf(low):
        return f"at most {_signed(high)} {unit}{star}"
    if np.isinf(high):
        return f"at least {_signed(low)} {unit}{star}"
    return f"{_signed(estimate)} {unit} ({_signed(low)} to {_signed(high)}){star}"


def _signed(value: float) -> str:
    return "+" * (value > 0) + format_number(value)
