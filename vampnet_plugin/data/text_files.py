"""Reading CSV and other delimited text, GROMACS ``.xvg`` and PLUMED ``COLVAR``."""

import bz2
import codecs
import csv
import gzip
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.limits import check_memory
from vampnet_plugin.data.tables import Columns, Table
from vampnet_plugin.exceptions import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|nan|inf|infinity)", re.I)
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!")
_MISSING = ("NA", "N/A", "NULL", "NONE", "-", *_SPREADSHEET_ERRORS)
_MEMORY_PER_BYTE = 8
_PROBE_LINES = 200


class Line(NamedTuple):
    number: int
    text: str


def _decode(path: Path) -> str:
    check_memory(
        _MEMORY_PER_BYTE * path.stat().st_size, f"Reading {path}", "Convert it to .npy, which is not read whole."
    )
    raw = path.read_bytes()
    try:
        raw = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(path.suffix.lower(), bytes)(raw)
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
        if encoding is None and 0 in raw[:2] and raw[:200].count(0) > len(raw[:200]) / 3:
            encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            text = raw.decode(encoding or "latin-1")  # digits are the same in every code page
    except (OSError, EOFError, ValueError) as error:
        raise OSError(f"{path} is truncated or damaged: {error}") from error
    if "\0" in text:
        raise OSError(f"{path} is not a text table, and its extension names no other format that can be read.")
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\ufeff", "").rstrip("\x1a")


def _cells(text: str, delimiter: str | None) -> list[str]:
    if '"' in text:
        cells = next(
            csv.reader([text.strip() if delimiter is None else text], delimiter=delimiter or " ", skipinitialspace=True)
        )
    else:
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def _is_data(cells: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in cells)


def _delimiter(lines: list[Line], path: Path) -> str | None:
    """The delimiter of the last lines, which are data whatever precedes them. None means white space."""
    tail = [line.text for line in lines[-_PROBE_LINES:]][-max(1, len(lines) // 2) :]
    for delimiter in (";", "\t", "|"):
        if sum(delimiter in text.strip() for text in tail) > len(tail) / 2:
            # GROMACS and others pad with tabs and spaces at once.
            spaced = any(
                len(cell.split()) > 1 and all(map(_NUMBER.fullmatch, cell.split()))
                for cell in tail[-1].split(delimiter)
            )
            return None if spaced else delimiter
    if sum("," in text for text in tail) <= len(tail) / 2:
        return None
    if all(len(text.split()) > 1 and all(map(_NUMBER.fullmatch, text.split())) and ", " not in text for text in tail):
        return None
    if all(re.fullmatch(r"\s*-?\d+,\d+\s*", text) for text in tail):
        header = next(
            (line.text for line in reversed(lines[:_PROBE_LINES]) if re.search("[a-z]", line.text, re.I)), None
        )
        if header is None:
            raise ValueError(
                f"{path} is ambiguous: {tail[-1].strip()!r} may be one number with a decimal comma, or two "
                "integers. Add a header row that names the columns."
            )
        return "," if "," in header else ";"
    return ","


def _split_header(lines: list[Line], delimiter: str | None, width: int) -> tuple[list[str] | None, list[Line]]:
    """The column names, and the lines from the first row of data on."""
    kinds = [bool(_NUMBER.fullmatch(cell)) for cell in _cells(lines[-1].text, delimiter)]
    names = None
    for index, line in enumerate(lines):
        cells = _cells(line.text, delimiter)
        # pandas names columns 0, 1, 2, ... where nobody else has.
        is_numbered = cells == [*map(str, range(width))] or (
            cells[1:] == [*map(str, range(width - 1))] and not _NUMBER.fullmatch(cells[0])
        )
        is_labels = is_numbered and index == 0 and "." in lines[-1].text and delimiter is not None
        if not is_labels and _fits(cells, kinds):
            return names, lines[index:]
        filled = sum(map(bool, cells))
        if len(cells) == width - 1 and not kinds[0]:
            cells = ["", *cells]
        # A row of units under the names is not the names.
        if len(cells) == width and filled >= width - 1 and not (names and _is_units(cells)):
            names = cells
        elif names and len(cells) == width and _is_units(cells):
            names = [f"{names[0]} {cells[0]}".strip(" -"), *names[1:]]
    return names, []


def _fits(cells: list[str], kinds: list[bool]) -> bool:
    """Whether a row is data, perhaps faulty, rather than a header or a title such as "2024 run"."""
    is_number = [bool(re.fullmatch(r"[-+.,\d]*\d[-+.,\deE]*", cell) or _NUMBER.fullmatch(cell)) for cell in cells]
    if len(cells) == len(kinds) and sum(is_number) > len(cells) / 2:
        return True
    if not any(is_number) or (kinds[0] and cells[0] and not is_number[0] and cells[0].upper() not in _MISSING):
        return False
    words = sum(bool(cell) and not number for cell, number in zip(cells, is_number, strict=True))
    return words <= kinds.count(False) or (len(cells) == len(kinds) and 2 * words <= len(cells))


def _is_units(cells: list[str]) -> bool:
    unit = r"[(\[].*[)\]]|[fpnuμm]s|nm|Å|rad|deg|k(J|cal)/mol|K|-|"
    return all(re.fullmatch(unit, cell) for cell in cells)


def _rows(lines: list[Line], delimiter: str | None, width: int, path: Path) -> Iterator[list[str]]:
    for line in lines:
        cells = _cells(line.text, delimiter)
        if len(cells) != width:
            cause = "is truncated: its last line" if line is lines[-1] and len(cells) < width else "has a line that"
            raise ValueError(
                f"{path} {cause} (line {line.number}) has {len(cells)} columns instead of {width}: "
                f"{line.text.strip()[:60]!r}. Repair or remove that line."
            )
        yield cells


def _numbers(lines: list[Line], delimiter: str | None, width: int, used: list[int], path: Path) -> Array:
    values = np.empty((len(lines), len(used)))
    marks: set[str] = set()
    for row, cells in enumerate(_rows(lines, delimiter, width, path)):
        chosen = [cells[place] for place in used]
        joined = " ".join(chosen)
        marks.update(mark for mark in ".," if mark in joined)
        try:
            values[row] = [cell.replace(",", ".").replace("_", "?") for cell in chosen]
        except ValueError:
            place = next(place for place in used if not _NUMBER.fullmatch(cells[place]))
            found = repr(cells[place]) if cells[place] else "an empty cell"
            raise ValueError(
                f"{path} has {found} on line {lines[row].number}, column {place + 1}, where a number belongs. "
                "Repair it, or choose other columns with columns= (--columns)."
            ) from None
        if len(marks) > 1:
            raise ValueError(
                f"{path} mixes points and commas in its numbers by line {lines[row].number}, so the decimal mark "
                "is ambiguous. Save it without thousands separators."
            )
    return values


def _declared_names(comments: list[Line], width: int, path: Path) -> tuple[list[str] | None, float | None, bool]:
    """Names from PLUMED or GROMACS headers, the default time unit, and whether the run was restarted."""
    fields = [(line.number, line.text.split()[2:]) for line in comments if line.text.split()[:2] == ["#!", "FIELDS"]]
    for number, names in fields:
        if names != fields[0][1] or len(names) != width:
            raise ValueError(
                f"The FIELDS on line {number} of {path} do not match its first FIELDS line or its {width} columns. "
                "Split the file where the fields change."
            )
    if fields:
        return fields[0][1], 1.0, len(fields) > 1
    directives = "\n".join(line.text for line in comments if line.text.lstrip().startswith("@"))
    if not directives and ".xvg" not in path.suffixes:
        return None, None, False
    axis = re.search(r'xaxis\s+label\s+"(.*)"', directives)
    if axis and not re.match("time|frame|step", axis[1], re.I):
        raise ValueError(f"{path} is not a time series: its first column is {axis[1]!r}.")
    legends = {int(n): text for n, text in re.findall(r'@\s*s(\d+)\s+legend\s+"(.*)"', directives)}
    clock = axis[1].replace(r"\xm\f{}", "u").replace(r"\mu ", "u") if axis else "time"
    return [clock, *(legends.get(index, f"s{index}") for index in range(width - 1))], 1.0, False


def _comment_names(comments: list[Line], first_row: int, delimiter: str | None, width: int) -> list[str] | None:
    """Names in the comment just above the data, where ``numpy.savetxt`` and OpenMM put them."""
    above = [line.text.strip().lstrip("#").strip() for line in comments if line.number < first_row]
    for splitter in (delimiter, ",", None) if above else ():
        cells = _cells(re.sub(r"\s+([(\[])", r"\1", above[-1]), splitter)
        if len(cells) == width and not _is_data(cells):
            return cells
    return None


def read_text(path: Path, columns: Columns | None = None) -> Table:
    """The table in a text file. Columns that are not chosen need not hold numbers."""
    text = _decode(path)
    comments, lines = [], []
    for number, content in enumerate(re.split(r"\r*\n|\r", text), start=1):
        bare = content.strip(' \t,;"')
        if bare == "&":
            raise ValueError(f"{path} holds several data sets, split by '&' on line {number}. Give each its own file.")
        if bare.startswith(("#", "@", "sep=")) and not bare.startswith(_SPREADSHEET_ERRORS):
            comments.append(Line(number, content))
        elif bare:
            lines.append(Line(number, content))
    if not lines:
        raise ValueError(f"{path} is empty: it has no rows of data.")
    delimiter = _delimiter(lines, path)
    widths = [
        len(_cells(line.text, delimiter)) for line in lines[-_PROBE_LINES:] if _is_data(_cells(line.text, delimiter))
    ]
    if not widths:
        raise ValueError(f"{path} has no rows of numbers. Is it a table of features?")
    width = max(set(widths), key=lambda candidate: (widths.count(candidate), candidate))
    typical = next(
        line for line in reversed(lines) if len(cells := _cells(line.text, delimiter)) == width and _is_data(cells)
    )
    header, rows = _split_header(lines[: lines.index(typical) + 1], delimiter, width)
    rows += lines[lines.index(typical) + 1 :]
    declared, default_unit, restarted = _declared_names(comments, width, path)
    names = declared or header or _comment_names(comments, rows[0].number, delimiter, width)
    if header:
        repeats = {line.text for line in lines[: lines.index(rows[0])]}
        kept = [line for line in rows if line.text not in repeats]
        restarted, rows = restarted or len(kept) < len(rows), kept
    if (
        declared
        and not text.endswith(("\n", "\r"))
        and len(rows) > 1
        and len(rows[-1].text) < len(rows[-2].text) - width
    ):
        warn(f"{path} ends in the middle of line {rows[-1].number}, which may be truncated.")

    sample = _cells(typical.text, delimiter)
    by_name = names is not None and columns is not None and all(column in names for column in columns)
    used = [
        place
        for place, cell in enumerate(sample)
        if _NUMBER.fullmatch(cell)
        or not (
            (not cell and not (names and names[place])) or (by_name and names and names[place] not in (columns or ()))
        )
    ]
    values = _numbers(rows, delimiter, width, used, path)
    table = Table(str(path), values, tuple(names[place] for place in used) if names else None, was_restarted=restarted)
    table = table.with_time_column(default_unit)
    return table if table.times is None else replace(table, time_resolution=_resolution(table.times))


def _resolution(times: Array) -> float:
    """How coarsely the times were printed, if that is fine enough to be rounding rather than a gap."""
    step = abs(float(np.median(np.diff(times)))) if len(times) > 1 else 0.0
    for decimals in range(9):
        if np.allclose(times, np.round(times, decimals), rtol=0, atol=1e-10):
            return 10.0**-decimals / 2 if 10.0**-decimals < step / 4 else 0.0
    return 0.0
