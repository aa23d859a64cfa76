"""The table of passage times between all pairs of states."""

from collections.abc import Callable, Iterable
from itertools import permutations
from typing import Any

import numpy as np

from vampnet_plugin.kinetics.analysis.rates import Rates
from vampnet_plugin.kinetics.analysis.state_rates import RateAnalysis
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.display import Record, ShownAsTable, TextTable, time_cell, time_cells

DISAGREEMENT = (
    "The model and counting disagree beyond their intervals. Short runs make a count too slow, and rare long detours "
    "make the model's mean far longer than its median. Or else the states hide a slow process. Quote both."
)


def counted_cell(row: Record) -> str:
    """Render the counted time of a passage's record, with an exclamation mark if the model disagrees."""
    text = time_cell(row, "counted")
    return f"{text} !" if row["disagrees"] else text


def disagreement_notes(rows: Iterable[Record]) -> list[str]:
    """Return the note that explains the exclamation mark, if any of these records has one."""
    return [f"! {DISAGREEMENT}"] if any(row.get("disagrees") for row in rows) else []


def passage_table(title: str, passages: dict[str, Rates]) -> TextTable:
    """Tabulate passage times by label, each beside its median and the counted one."""
    records = {label: rates.passage_record() for label, rates in passages.items()}
    header = ["", "mean", "95 % interval", "median", "counted", "passages in the data"]
    rows = [
        [label, *time_cells(row), time_cell(row, "median"), counted_cell(row), f"{row['events']:,}"]
        for label, row in records.items()
    ]
    return TextTable(title, header, rows, disagreement_notes(records.values()))


class PassageTimes(ShownAsTable):
    """The first-passage times between all pairs of states, in frames.

    ``times[i, j]`` is the :class:`~vampnet_plugin.kinetics.analysis.rates.Rates` of one pair. Each matrix leads from
    the state of a row to that of a column, and has zeros on its diagonal.

    Attributes
    ----------
    mfpt, median : array of shape (n_states, n_states)
        The model's mean and median. They are NaN where fewer than three passages give only a bound.
    counted_mfpt, n_events : array of shape (n_states, n_states)
        The mean time that the runs themselves show, and the passages in them.
    lifetimes : list of Rates
        The passage from each state to any other.
    """

    def __init__(self, analysis: RateAnalysis) -> None:
        states = range(analysis.n_states)
        self._names = analysis.uncertainty.names
        self._rates: dict[tuple[int, int], Rates] = {(i, j): analysis.between(i, j) for i, j in permutations(states, 2)}
        self.lifetimes: list[Rates] = [analysis.lifetime(state) for state in states]
        self.mfpt = self._matrix(lambda rates: rates.mfpt)
        self.median = self._matrix(lambda rates: rates.median)
        self.counted_mfpt = self._matrix(lambda rates: rates.counted.mfpt)
        self.n_events = self._matrix(lambda rates: rates.n_events)

    def _matrix(self, quantity: Callable[[Rates], float]) -> Array:
        states = range(len(self.lifetimes))
        return np.array([[0 if i == j else quantity(self[i, j]) for j in states] for i in states])

    def __getitem__(self, pair: tuple[int | str, int | str]) -> Rates:
        source, target = (self._names.number(state, len(self.lifetimes)) for state in pair)
        return self._rates[source, target]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.mfpt, dtype)

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and the upper bounds of ``mfpt``."""
        low = self._matrix(lambda rates: rates.interval("mfpt", confidence)[0])
        high = self._matrix(lambda rates: rates.interval("mfpt", confidence)[1])
        return low, high

    def records(self) -> list[Record]:
        """Return one row for each lifetime and each pair."""
        rows = []
        for state, rates in enumerate(self.lifetimes):
            names = self._names.column(state, "source name")
            rows.append(rates.passage_record("lifetime", source=state, target=None, **names))
        for (source, target), rates in self._rates.items():
            names = self._names.column(source, "source name") | self._names.column(target, "target name")
            rows.append(rates.passage_record(source=source, target=target, **names))
        return rows

    def table(self) -> TextTable:
        """Return one row for each lifetime and each pair."""
        lifetimes = {f"lifetime of {self._names.label(state)}": rates for state, rates in enumerate(self.lifetimes)}
        pairs = {self._names.route(pair): rates for pair, rates in self._rates.items()}
        return passage_table("First-passage times", lifetimes | pairs)
