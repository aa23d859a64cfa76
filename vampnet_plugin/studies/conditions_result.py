"""The result of comparing conditions."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.analysis.rates import PASSAGE_TIME, Rates
from vampnet_plugin.kinetics.analysis.sets import is_mask
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.studies.conditions_table import ConditionsTable
from vampnet_plugin.studies.differences import Condition, Difference
from vampnet_plugin.support.display import Record, ShownAsTable, TextTable, record, time_record
from vampnet_plugin.support.exceptions import listing, one_of

QUANTITIES = ("stationary_distribution", "free_energies", "mfpt")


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
    analysed: dict[str, Condition]
    hidden: list[str]
    warnings: list[str]

    @property
    def conditions(self) -> dict[str, Bootstrap]:
        return {name: condition.bootstrap for name, condition in self.analysed.items()}

    @property
    def unvisited(self) -> dict[str, list[int]]:
        return {name: condition.unvisited for name, condition in self.analysed.items()}

    def _condition(self, name: str) -> Condition:
        if name not in self.analysed:
            raise ValueError(f"There is no condition {name!r}; choose from {listing(map(repr, self.analysed))}.")
        return self.analysed[name]

    def kinetics(self, condition: str) -> Kinetics:
        """Return the analyses of one condition, on the shared states."""
        return self._condition(condition).kinetics

    def rates(self, condition: str, source: object, target: object) -> Rates:
        """Return what ``model.rates`` would, in one condition."""
        return self._condition(condition).rates(source, target)

    def difference(
        self,
        quantity: str,
        condition: str | None = None,
        reference: str | None = None,
        *,
        source: Any = None,
        target: Any = None,
    ) -> Difference:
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
        source, target : optional
            Two ends of your own: states, or a dict with a set of frames for each condition. The quantities are then
            the populations of the two, the free energy of the target less that of the source, and the passage time.

        Returns
        -------
        Difference
            With ``estimate``, ``low``, ``high`` and ``is_significant``. No entry is significant that rests on fewer
            than ten passages, or on a state of fewer than 100 frames.
        """
        one_of("quantity", quantity, QUANTITIES)
        first, second, *_ = self.analysed
        names = (condition or second, reference or first)
        ours, theirs = map(self._condition, names)
        if source is None and target is None:
            return ours.less(theirs, quantity)
        (own, is_ours_sampled), (other, is_theirs_sampled) = (
            each.between(quantity, _end_in(source, name, "source"), _end_in(target, name, "target"))
            for each, name in zip((ours, theirs), names, strict=True)
        )
        difference = own.less(other)
        return Difference(*difference, np.full(np.shape(difference.estimate), is_ours_sampled and is_theirs_sampled))

    def _own_records(self, name: str) -> list[Record]:
        condition = self.analysed[name]
        energies = enumerate(zip(*condition.estimate("free_energies"), strict=True))
        rows = condition.bootstrap.records()
        rows += [record("free energy", energy, low, high, "kT", index=state) for state, (energy, low, high) in energies]
        return rows + condition.passage_times.records()

    def _difference_records(self, name: str) -> list[Record]:
        shares, energies, times = (self.difference(quantity, name) for quantity in QUANTITIES)
        states = range(self.model.n_states)
        rows = []
        for difference, quantity, unit in [(shares, "population", ""), (energies, "free energy", "kT")]:
            for state in states:
                row = record(quantity, *difference.numbers_at(state), unit, index=state)
                rows.append(row | difference.verdict_at(state))
        for source, target in permutations(states, 2):
            numbers = times.numbers_at((source, target))
            row = time_record(PASSAGE_TIME, *numbers, self.model.timestep_ps, source=source, target=target)
            rows.append(row | times.verdict_at((source, target)))
        return rows

    def records(self) -> list[Record]:
        """Return each condition's timescales, populations, free energies and passage times, and then the differences.

        A difference names the first condition under "less", and says whether it is "significant" and "well sampled".
        """
        first, *others = self.analysed
        rows = []
        for name in self.analysed:
            rows += [{"condition": name} | row for row in self._own_records(name)]
        for name in others:
            rows += [{"condition": name, "less": first} | row for row in self._difference_records(name)]
        return rows

    def table(self) -> TextTable:
        """Tabulate each condition beside the first."""
        return ConditionsTable(self.records(), self.model, self.unvisited, self.hidden).render()


def _end_in(end: Any, condition: str, what: str) -> Any:
    """Return the states or the set of frames that one end of a passage has in a condition."""
    if isinstance(end, Mapping) and condition in end:
        return end[condition]
    if end is None or isinstance(end, Mapping) or is_mask(end):
        raise ValueError(
            f"{what} must be states, or a dict with a set of frames for each condition, {condition!r} too."
        )
    return end
