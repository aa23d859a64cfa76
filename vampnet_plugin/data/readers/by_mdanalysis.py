"""The formats that need MDAnalysis, which is an extra."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import mdtraj as md
import numpy as np

from vampnet_plugin.data.readers.chunks import ANGSTROM, Chunk, Request, batched

MASS_TOLERANCE = 0.1


def _mdanalysis() -> Any:
    try:
        import MDAnalysis
    except ImportError as error:
        raise ImportError("MDAnalysis") from error
    return MDAnalysis


def _element(symbol: str, mass: float) -> Any:
    """By its symbol, or else by its mass. Hydrogens may have been made heavier."""
    try:
        return md.element.get_by_symbol(symbol)
    except KeyError:
        nearest = md.element.hydrogen if 0.5 < mass < 4.1 else md.element.Element.getByMass(mass)
        return nearest if 0.5 < mass < 4.1 or abs(nearest.mass - mass) < MASS_TOLERANCE else md.element.virtual


def read_topology(name: str, path: Path) -> md.Topology:
    """Of the format that MDAnalysis calls ``name``. LAMMPS has no names, so its atoms are named by their types."""
    universe = _mdanalysis().Universe(str(path), topology_format=name, to_guess=())
    atoms, topology = universe.atoms, md.Topology()

    def column(attribute: str, default: Any) -> Any:
        return getattr(atoms, attribute, np.full(len(atoms), default))

    names = getattr(atoms, "names", column("types", "X"))
    elements = list(zip(column("elements", ""), column("masses", 0.0), strict=True))
    known = {pair: _element(*pair) for pair in set(elements)}
    residues = list(zip(atoms.resindices, column("resnames", "MOL"), atoms.resids, atoms.segids, strict=True))
    chain = topology.add_chain()
    for (_, residue_name, number, segment), members in groupby(range(len(atoms)), residues.__getitem__):
        residue = topology.add_residue(str(residue_name), chain, int(number), str(segment))
        for index in members:
            topology.add_atom(str(names[index]), known[elements[index]], residue)
    for first, second in universe.bonds.indices.tolist() if len(getattr(universe, "bonds", ())) else ():
        topology.add_bond(topology.atom(first), topology.atom(second))
    return topology


def read_frames(name: str, path: Path, request: Request) -> Iterator[Chunk]:
    """Of the format that MDAnalysis calls ``name``."""
    return batched(_frames(name, path, request.n_atoms), request.size)


def _frames(name: str, path: Path, n_atoms: int) -> Iterator[Chunk]:
    with _mdanalysis().coordinates.core.reader(str(path), format=name, n_atoms=n_atoms) as reader:
        for frame in (frame for frame in reader if frame.has_positions):
            cell = None if frame.dimensions is None else frame.triclinic_dimensions * ANGSTROM
            # Where the file has no time, frame.time is made up.
            yield Chunk(frame.positions * ANGSTROM, cell, frame.data.get("time"), frame.data.get("step"))
