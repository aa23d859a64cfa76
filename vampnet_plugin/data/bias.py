"""Frame weights from the bias potential that PLUMED recorded."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.files import matches
from vampnet_plugin.data.readers.tables import Table
from vampnet_plugin.data.readers.text import read_text
from vampnet_plugin.data.units import picoseconds, thermal_energy
from vampnet_plugin.exceptions import listing, warn

TRANSIENT = 0.1  # of a run whose bias is built up from nothing
FOLLOWS_ENERGY = 0.7  # the correlation beyond which a bias is taken to act on the energy
_ENERGY = re.compile(r"ene(rgy)?|e_?pot|pot(ential)?_?e(ne(rgy)?)?", re.I)
_SIGN = re.compile(r"\s*[+,]\s*|\s+(?=-\s)|(?<=bias)(?=-)")


@dataclass(frozen=True)
class Bias:
    """How to read a bias. ``terms`` are columns, with "-" before those to subtract; none means all that it has.

    ``transient`` is a share of each run, or a time such as "1 ns"; None judges by the bias itself.
    """

    terms: tuple[str, ...]
    temperature: float
    energy_unit: str = "kJ/mol"
    transient: float | str | None = None

    def __post_init__(self) -> None:
        thermal_energy(self.temperature, self.energy_unit)
        if isinstance(self.transient, str):
            picoseconds(self.transient)
        elif self.transient is not None and not 0 <= self.transient < 1:
            raise ValueError(f"transient is a share below 1 or a time such as '1 ns', not {self.transient!r}.")

    def _terms(self, table: Table) -> list[str]:
        """With metadynamics' offset c(t) (Tiwary and Parrinello, J. Phys. Chem. B 119, 736, 2015), but not OPES's."""
        names = table.names or ()
        terms = list(self.terms) or [name for name in names if re.fullmatch(r"(.*\.)?bias", name)]
        if not self.terms:
            terms += [
                name for name in names if name.endswith(".rbias") and name.replace(".rbias", ".bias") not in terms
            ]
        if not terms or any(term.lstrip("-") not in names for term in terms):
            raise ValueError(f"{table.label} has no bias column {listing(terms)}; it has {listing(names, 20)}.")
        for label in (term.removesuffix(".bias") for term in terms.copy() if term.endswith(".bias")):
            is_opes = "opes" in label.lower() or any(f"{label}.{part}" in names for part in ("zed", "neff", "nker"))
            if is_opes or f"-{label}.rct" in terms:
                continue
            if f"{label}.rct" in names:
                terms.append(f"-{label}.rct")
            elif f"{label}.rbias" in names:
                terms[terms.index(f"{label}.bias")] = f"{label}.rbias"
            elif re.search("meta|mtd", label, re.I):
                warn(
                    f"{table.label} has {label}.bias but not its offset {label}.rct, so the last frames outweigh all "
                    "others unless the bias was frozen. Run METAD with CALC_RCT."
                )
        return terms

    def _n_transient(self, table: Table, energies: Array) -> int:
        if isinstance(self.transient, str):
            if table.times is None or table.time_unit_ps is None:
                raise ValueError(f"{table.label} has no times, so give transient as a share, such as 0.1.")
            return int(np.sum((table.times - table.times[0]) * table.time_unit_ps < picoseconds(self.transient)))
        # A wall is also zero at the start, but returns to zero.
        is_built_up = energies[0] == 0 and np.mean(energies == 0) < TRANSIENT
        return round(len(energies) * (TRANSIENT * is_built_up if self.transient is None else self.transient))

    def attach(self, table: Table) -> Table:
        """``table`` with the logarithm of each row's weight, ``bias / kT``; minus infinity during the transient."""
        terms = self._terms(table)
        columns = table.values[:, table.places([term.lstrip("-") for term in terms])].astype(np.float64)
        energies = columns @ np.array([-1.0 if term.startswith("-") else 1.0 for term in terms])
        if not np.isfinite(energies).all():
            raise ValueError(f"The bias in {table.label} is not finite in row {np.isfinite(energies).argmin()}.")
        if unused := [
            name
            for name in table.acting_biases()
            if name.replace("rbias", "bias") not in [t.replace("rbias", "bias") for t in terms]
        ]:
            warn(f"{table.label} also has the bias {listing(unused)}, which the weights do not undo. Add it to bias=.")
        logs = energies / thermal_energy(self.temperature, self.energy_unit)
        n_transient = self._n_transient(
            table, columns[:, 0] if len(terms) == 2 and terms[1].startswith("-") else energies
        )
        if n_transient >= len(logs) - 1:
            raise ValueError(f"The transient of {self.transient} leaves nothing of {table.label}.")
        logs[:n_transient] = -np.inf
        _warn_of_multithermal(table.rows(slice(n_transient, None)), energies[n_transient:])
        return replace(table, log_weights=logs)

    def describe(self) -> str:
        """In one line."""
        terms = " + ".join(self.terms).replace("+ -", "- ") or "all bias columns"
        return f"Bias: {terms}, in {self.energy_unit} at {self.temperature:g} K."


def _warn_of_multithermal(table: Table, bias: Array) -> None:
    for place, name in enumerate(table.names or ()):
        if _ENERGY.fullmatch(name) and bias.std() and (energy := table.values[:, place]).std():
            curve = np.polynomial.Polynomial.fit(energy, bias, 3)(energy)
            if np.corrcoef(curve, bias)[0, 1] > FOLLOWS_ENERGY:
                warn(
                    f"The bias in {table.label} follows the energy {name}, as in a multithermal run. These weights "
                    "hold only at the thermostat's temperature; any other needs the energy too, which they do not use."
                )


def normalised(log_weights: Sequence[Array]) -> list[Array]:
    """The weights of the pieces of one run, with a mean of one. Runs differ by arbitrary constants in their bias."""
    largest = max(logs.max(initial=-np.inf) for logs in log_weights)
    if largest == -np.inf:
        raise ValueError("No frame of a run is left after its transient.")
    weights = [np.exp(logs - largest) for logs in log_weights]
    scale = sum(np.isfinite(logs).sum() for logs in log_weights) / sum(each.sum() for each in weights)
    return [each * scale for each in weights]


def parse(
    bias: Any, temperature: float | None, energy_unit: str, transient: Any, are_files: bool
) -> tuple[Bias, list[Path]]:
    """``bias`` as given to ``vp.load``, and the COLVAR files that it names."""
    if temperature is None:
        raise ValueError("A bias needs the temperature of the thermostat: temperature=300 (--temperature).")
    terms: list[str] = []
    paths: list[Path] = []
    for item in [] if bias is True else bias if isinstance(bias, list | tuple) else [bias]:
        if not isinstance(item, str | os.PathLike):
            raise TypeError(f"bias names columns or files, or is True for all bias columns; got {item!r}.")
        text = os.fspath(item)
        if are_files and not re.fullmatch(r"[^:/]*bias([-+, ][^:/]*)?|all", text):
            name, text = (text, "") if os.path.exists(text) or ":" not in text else text.rsplit(":", 1)
            paths += matches(name)
        terms += [term.replace(" ", "") for term in _SIGN.split(text.strip()) if term not in ("", "all")]
    return Bias(tuple(dict.fromkeys(terms)), temperature, energy_unit, transient), paths


def _beside(path: Any) -> Path:
    found = sorted(path.parent.glob("COLVAR*")) if isinstance(path, Path) else []
    if len(found) != 1:
        raise ValueError(
            f"Found {len(found)} COLVAR files beside {path}. Name the one: bias='COLVAR' or 'COLVAR:opes.bias'."
        )
    return found[0]


def files_for(runs: Sequence[Sequence[Any]], paths: Sequence[Path]) -> list[list[Path]]:
    """The COLVAR files of each MD run: one for each run or for each part, or else those beside them."""
    if len(paths) == len(runs):
        return [[path] for path in paths]
    if len(paths) == sum(map(len, runs)):
        remaining = iter(paths)
        return [[next(remaining) for _ in parts] for parts in runs]
    found = [list(dict.fromkeys(map(_beside, parts))) for parts in runs] if not paths else []
    if len({own[0] for own in found}) < len(runs):
        raise ValueError(f"Each of the {len(runs)} trajectories needs a COLVAR file of its own. List them in bias=.")
    return found


def at_frames(bias: Bias, paths: Sequence[Path], times: Array | None, n_frames: int, label: str) -> Array:
    """The logarithm of each frame's weight, from the row with its time. Of repeated rows, the last counts."""
    first, *others = (read_text(path) for path in paths)
    for other in others:
        first = first.followed_by(other)
    table = bias.attach(first)
    assert table.log_weights is not None
    if times is None or table.times is None or table.time_unit_ps is None:
        if len(table.log_weights) != n_frames:
            raise ValueError(
                f"{label} has {n_frames:,} frames and {paths[0]} {len(table.log_weights):,} rows, with no time stamps "
                "in both to match them by. Write both at the same steps."
            )
        return table.log_weights
    known, rows = np.unique(table.times[::-1] * table.time_unit_ps, return_index=True)
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, times)
    slack = 0.01 * np.median(np.diff(known)) + 2e-7 * np.abs(times) if len(known) > 1 else 0
    if len(missing := np.flatnonzero(np.abs(known[nearest] - times) > slack)):
        raise ValueError(
            f"{paths[0]} has no row at {times[missing[0]]:g} ps, the time of frame {missing[0]} of {label}."
        )
    return np.asarray(table.log_weights[::-1][rows[nearest]])
