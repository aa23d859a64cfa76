"""The table that sets each condition beside the first."""

import math
from dataclasses import dataclass
from functools import cached_property

from vampnet_plugin.kinetics.analysis.passage_times import counted_cell, disagreement_notes
from vampnet_plugin.kinetics.analysis.rates import PASSAGE_TIME
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.support.display import Record, TextTable, joined_cell, step_of, time_cell
from vampnet_plugin.support.exceptions import listing
from vampnet_plugin.support.units import display_unit, format_number, format_time

MAX_PASSAGE_STATES = 6  # with more, the passages would flood the table


@dataclass(frozen=True)
class ConditionsTable:
    """Renders the records of a comparison. Each difference leads a row, beside the two values that it comes from."""

    records: list[Record]
    model: VAMPNetModel
    unvisited: dict[str, list[int]]
    hidden: list[str]

    @cached_property
    def _differences(self) -> list[Record]:
        differences = [row for row in self.records if "less" in row]
        if self.model.n_states <= MAX_PASSAGE_STATES:
            return differences
        return [row for row in differences if row["quantity"] != PASSAGE_TIME]

    @cached_property
    def _values(self) -> dict[tuple[object, ...], Record]:
        return {(row["condition"], *_subject(row)): row for row in self.records if "less" not in row}

    def _operands(self, difference: Record) -> list[Record]:
        """Return the reference's record and the condition's."""
        return [self._values[difference[side], *_subject(difference)] for side in ("less", "condition")]

    def _label(self, row: Record) -> str:
        names = self.model.state_names
        if row["quantity"] == PASSAGE_TIME:
            return f"passage {names.route([row['source'], row['target']])}"
        return f"{row['quantity']} of {names.label(row['index'])}"

    def _value_cell(self, row: Record) -> str:
        state = row["source"] if row["quantity"] == PASSAGE_TIME else row["index"]
        if state in self.unvisited[row["condition"]]:
            return "never visited"
        if row["quantity"] == "free energy":
            return f"{row['estimate']:z.2f} kT"
        return joined_cell(row)

    def _rows(self, difference: Record) -> list[list[str]]:
        name = difference["condition"]
        operands = self._operands(difference)
        rows = [[name, self._label(difference), *map(self._value_cell, operands), _difference_cell(difference)]]
        if difference["quantity"] == PASSAGE_TIME:
            rows.append([name, "", *map(_median_and_counted, operands), ""])
        return rows

    def _notes(self) -> list[str]:
        notes = ["* The 95 % interval leaves out zero. One row in twenty does so by chance."]
        if any(_is_known(row) and not row["well sampled"] for row in self._differences):
            notes.append("? It rests on fewer than ten passages or 100 frames, too few to call it significant.")
        notes += disagreement_notes(value for row in self._differences for value in self._operands(row))
        if 2 < self.model.n_states <= MAX_PASSAGE_STATES:
            notes.append(
                "The free energies come from the populations. The ratio of two passage times need not give them, since "
                "a passage also spends time in the other states."
            )
        if self.hidden:
            notes.append(f"Hidden from the network, since they only tell the conditions apart: {listing(self.hidden)}.")
        return notes

    def render(self) -> TextTable:
        """Return the table."""
        lag = format_time(self.model.lagtime, self.model.timestep_ps)
        reference = self._differences[0]["less"]
        header = ["condition", "", f"in {reference}", "in the condition", "difference (95 % interval)"]
        rows = [row for difference in self._differences for row in self._rows(difference)]
        return TextTable(f"{self.model.n_states} shared states at a lag of {lag}", header, rows, self._notes())


def _subject(row: Record) -> tuple[object, ...]:
    """Return what a record is about, whatever its condition."""
    return row["quantity"], row.get("index"), row.get("source"), row.get("target")


def _median_and_counted(row: Record) -> str:
    parts = []
    if math.isfinite(row["median"]):
        parts.append(f"median {time_cell(row, 'median')}")
    if row["events"]:
        parts.append(f"counted {counted_cell(row)}")
    return ", ".join([*parts, f"{row['events']:,} seen"])


def _is_known(difference: Record) -> bool:
    ends = difference["low"], difference["high"]
    return not any(map(math.isnan, ends)) and any(map(math.isfinite, ends))


def _shown_unit(difference: Record) -> tuple[float, str]:
    """Return the factor that turns a difference into the unit in which it is shown, and that unit."""
    if difference["quantity"] == "population":
        return 100, "points"
    if difference["quantity"] == "free energy":
        return 1, "kT"
    sizes = [abs(difference[column]) for column in ("estimate", "low", "high")]
    return display_unit(step_of(difference), max(filter(math.isfinite, sizes)))


def _difference_cell(difference: Record) -> str:
    if not _is_known(difference):
        return "unknown"
    factor, unit = _shown_unit(difference)
    estimate, low, high = (_signed(factor * difference[column]) for column in ("estimate", "low", "high"))
    mark = ""
    if difference["significant"]:
        mark = " *"
    elif not difference["well sampled"]:
        mark = " ?"
    if math.isinf(difference["low"]):
        return f"at most {high} {unit}{mark}"
    if math.isinf(difference["high"]):
        return f"at least {low} {unit}{mark}"
    return f"{estimate} {unit} ({low} to {high}){mark}"


def _signed(value: float) -> str:
    return "+" * (value > 0) + format_number(value)
