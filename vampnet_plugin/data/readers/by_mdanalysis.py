"""The formats that need MDAnalysis, which is an extra."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import mdtraj as md
import numpy as np

from vampnet_plugin.data.readers.chunks import ANGSTROM, Chunk, Request, batched

MASS_TOLERANCE, HEAVIEST_HYDROGEN = 0.1, 4.1
_ATOM_STYLES = {b"atomic": "id type x y z", b"charge": "id type charge x y z"}


def _mdanalysis() -> Any:
    import MDAnalysis

    return MDAnalysis


def _element(symbol: str, mass: float) -> Any:
    """Find an atom's element by its symbol, or else by its mass. Hydrogens may have been made heavier."""
    try:
        return md.element.get_by_symbol(symbol)
    except KeyError:
        nearest = md.element.Element.getByMass(mass) or md.element.virtual
    if 0.5 < mass < HEAVIEST_HYDROGEN:
        return md.element.hydrogen
    return nearest if abs(nearest.mass - mass) < MASS_TOLERANCE else md.element.virtual


def _options(name: str, path: Path) -> dict[str, str]:
    """Tell MDAnalysis the columns of a LAMMPS file's atoms. It does not read the comment that gives them."""
    found = re.search(rb"^\s*Atoms\s*#\s*(\w+)", path.read_bytes(), re.M) if name == "DATA" else None
    return {"atom_style": _ATOM_STYLES[found[1]]} if found and found[1] in _ATOM_STYLES else {}


def _named_by_content(elements: list[Any]) -> str:
    """Return a name for a residue that has none, by which water and ions are known."""
    symbols = sorted(element.symbol for element in elements)
    return "HOH" if symbols == ["H", "H", "O"] else symbols[0].upper() if len(symbols) == 1 else "MOL"


def read_topology(name: str, path: Path) -> md.Topology:
    """Read a topology of the format that MDAnalysis calls ``name``. LAMMPS atoms are named by their types."""
    universe = _mdanalysis().Universe(str(path), topology_format=name, to_guess=(), **_options(name, path))
    atoms, topology = universe.atoms, md.Topology()

    def column(attribute: str, default: Any) -> Any:
        return getattr(atoms, attribute, np.full(len(atoms), default))

    names, masses = getattr(atoms, "names", column("types", "X")), column("masses", 0.0)
    pairs = list(zip(column("elements", ""), masses * (masses.max() > HEAVIEST_HYDROGEN), strict=True))  # or reduced
    known = {pair: _element(*pair) for pair in set(pairs)}
    residues = list(zip(atoms.resindices, column("resnames", ""), atoms.resids, atoms.segids, strict=True))
    chain = topology.add_chain()
    for (_, residue_name, number, segment), group in groupby(range(len(atoms)), residues.__getitem__):
        members = {index: known[pairs[index]] for index in group}
        label = str(residue_name) or _named_by_content(list(members.values()))
        residue = topology.add_residue(label, chain, int(number), str(segment))
        for index, element in members.items():
            topology.add_atom(str(names[index]), element, residue)
    for first, second in universe.bonds.indices.tolist() if len(getattr(universe, "bonds", ())) else ():
        topology.add_bond(topology.atom(first), topology.atom(second))
    return topology


def read_frames(name: str, path: Path, request: Request) -> Iterator[Chunk]:
    """Read the frames of a file in the format that MDAnalysis calls ``name``."""
    return batched(_frames(name, path, request.n_atoms), request.size)


def _frames(name: str, path: Path, n_atoms: int) -> Iterator[Chunk]:
    with _mdanalysis().coordinates.core.reader(
        str(path), format=name, n_atoms=n_atoms, **_options(name, path)
    ) as reader:
        for frame in (frame for frame in reader if frame.has_positions):
            cell = None if frame.dimensions is None else frame.triclinic_dimensions * ANGSTROM
            # Where the file has no time, frame.time is made up.
            yield Chunk(frame.positions * ANGSTROM, cell, frame.data.get("time"), frame.data.get("step"))
