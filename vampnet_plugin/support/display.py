"""Small tables that read well in a terminal and in a notebook, and their numbers as DataFrames and CSV files."""

import csv
import math
import numbers
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vampnet_plugin.support.files import atomic_path
from vampnet_plugin.support.units import format_span, format_time

if TYPE_CHECKING:
    import pandas as pd

Record = dict[str, Any]  # one row of numbers and names, by column
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def record(
    quantity: str, estimate: Any, low: Any = math.nan, high: Any = math.nan, unit: Any = "", **labels: Any
) -> Record:
    """Return a row that holds an estimate with its 95 % interval. ``labels`` say what it belongs to."""
    return {"quantity": quantity, **labels, "estimate": estimate, "low": low, "high": high, "unit": unit}


def time_record(
    quantity: str, time: float, low: float, high: float, timestep_ps: float | None, **labels: Any
) -> Record:
    """Return the row of a time that is given in frames. It is in picoseconds where the time step is known."""
    step = timestep_ps or 1
    return record(quantity, time * step, low * step, high * step, "ps" if timestep_ps else "frames", **labels)


def cells(row: Record, *formats: str) -> list[str]:
    """Render a record as the cells of a table, each by a format such as ``"{low:.2f} to {high:.2f}"``."""
    return [each.format(**row) for each in formats]


def time_or_blank(frames: float, timestep_ps: float | None) -> str:
    """Format a time for a table, in which an unknown one stays blank."""
    return "" if math.isnan(frames) else format_time(frames, timestep_ps)


def step_of(row: Record) -> float | None:
    """Return the picoseconds in one unit of a :func:`time_record`, or None if its unit is the frame."""
    return 1.0 if row["unit"] == "ps" else None


def time_cell(row: Record, column: str = "estimate") -> str:
    """Render one time of a :func:`time_record`."""
    return time_or_blank(row[column], step_of(row))


def time_cells(row: Record) -> list[str]:
    """Render a :func:`time_record` as its estimate and its interval. What is unknown stays blank."""
    span = "" if math.isnan(row["low"]) else format_span(row["low"], row["high"], step_of(row))
    return [time_cell(row), span]


def joined_cell(row: Record) -> str:
    """Render a population or a time in one cell, with its interval in brackets. A bound stands alone."""
    if math.isnan(row["low"]):
        return ""
    if row["quantity"] == "population":
        return "{estimate:.1%} ({low:.1%} to {high:.1%})".format(**row)
    estimate, span = time_cells(row)
    return f"{estimate} ({span})" if estimate else span


def of_quantity(rows: Iterable[Record], quantity: str) -> list[Record]:
    """Return the records of one quantity."""
    return [row for row in rows if row["quantity"] == quantity]


def _csv_cell(value: Any) -> Any:
    """Put an apostrophe before a name that begins like a formula, which a spreadsheet would otherwise run."""
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else float(value)
    text = "" if value is None else str(value)
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_SIGNS) else text


class Tabular:
    """Something whose :meth:`records` can be taken on to other programs."""

    def records(self) -> list[Record]:
        """Return the rows, with numbers as numbers."""
        raise NotImplementedError

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the rows as a pandas DataFrame. Times are in picoseconds, or else in frames, as its "unit" says."""
        import pandas as pd  # which is slow to import

        return pd.DataFrame(self.records())

    def to_csv(self, path: str | os.PathLike[str], overwrite: bool = False) -> Path:
        """Write the rows as a CSV file in UTF-8. Text is quoted, and is never taken for a formula.

        Parameters
        ----------
        path : path
            Where to write.
        overwrite : bool
            Whether an existing file may be replaced.

        Returns
        -------
        pathlib.Path
        """
        rows = self.records()
        path = Path(path)
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
        columns = list(dict.fromkeys(column for row in rows for column in row))
        with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
            lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
            csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_csv_cell, line) for line in lines)
        return path


@dataclass(frozen=True, repr=False)
class TextTable(Tabular):
    """A title, a header and rows of text, with notes below."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def records(self) -> list[Record]:
        """Return the rows as they are shown, as text."""
        columns = [
            f"{name} ({i})" if name in self.header[:i] else name or "quantity" for i, name in enumerate(self.header)
        ]
        return [dict(zip(columns, row, strict=True)) for row in self.rows]

    def __repr__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([self.title, *body, *self.notes])

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return (
                "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"
            )

        body = "".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p><small>{escape(note)}</small></p>" for note in self.notes)
        table = f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"
        return f"<div><p><b>{escape(self.title)}</b></p>{table}{notes}</div>"


class ShownAsTable(Tabular):
    """A result whose printed and notebook forms are its :meth:`table`, which renders its :meth:`records`."""

    def table(self) -> TextTable:
        """Tabulate the summary."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()
