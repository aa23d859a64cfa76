"""Topologies: reading them, selecting atoms, and storing them without pickle."""

import json
import zlib
from pathlib import Path
from typing import Any

import mdtraj as md
import numpy as np

from vampnet_plugin.arrays import Array, Indices

_WATER = {
    "HOH",
    "H2O",
    "WAT",
    "SOL",
    "TIP",
    "TIP3",
    "TIP4",
    "TIP5",
    "T3P",
    "T4P",
    "T4E",
    "SPC",
    "SPCE",
    "OPC",
    "W",
    "PW",
}
_SALT = {"NA", "SOD", "K", "POT", "CL", "CLA", "LI", "LIT", "RB", "CS", "CES", "BR", "F", "IOD", "ION", "MG", "CAL"}


def read_topology(top: Any) -> md.Topology:
    """The topology of a file name, an mdtraj trajectory or a topology."""
    if isinstance(top, md.Topology):
        return top
    if isinstance(top, md.Trajectory):
        return top.topology
    if not Path(top).is_file():
        raise FileNotFoundError(f"The topology file {top} does not exist.")
    try:
        topology = md.load_topology(str(top))
    except Exception as error:  # mdtraj's parsers raise whatever they trip over
        raise OSError(f"Cannot read {top} as a topology ({error}). Give a PDB, GRO, PSF or PRMTOP file.") from error
    if topology is None or topology.n_atoms == 0:
        raise OSError(f"The topology {top} has no atoms.")
    return topology


def is_solvent(residue: Any) -> bool:
    """Whether a residue is water or a salt ion."""
    name = residue.name.upper().strip("+-")
    return bool(residue.is_water or name in _WATER or (name in _SALT and residue.n_atoms == 1))


def is_heavy(atom: Any) -> bool:
    """Whether an atom is not a hydrogen. Beads of coarse models, which have no element, count as heavy."""
    return atom.element is None or atom.element.atomic_number != 1


def select(topology: md.Topology, selection: str | None) -> Indices:
    """The atoms of an mdtraj selection; without one, all but the solvent."""
    if selection is None:
        atoms = np.array([atom.index for atom in topology.atoms if not is_solvent(atom.residue)], dtype=np.int64)
        if not len(atoms):
            raise ValueError("The topology holds only solvent. To use it, give a selection such as 'all'.")
        return atoms
    if not isinstance(selection, str):
        raise TypeError(f"A selection is a string such as 'name CA' or 'index 0 to 9', not {selection!r}.")
    try:
        atoms = topology.select(selection)
    except Exception as error:
        raise ValueError(f"Cannot parse the selection {selection!r}; use mdtraj's syntax, as in 'name CA'.") from error
    if not len(atoms):
        raise ValueError(f"The selection {selection!r} is empty: it matches none of {topology.n_atoms:,} atoms.")
    return np.asarray(atoms, dtype=np.int64)


def residue_name(residue: Any) -> str:
    """``ALA2``, with ``/1`` after it in the second chain and so on."""
    return f"{residue.name}{residue.resSeq}" + (f"/{residue.chain.index}" if residue.chain.index else "")


def atom_name(atom: Any) -> str:
    """``ALA2:CA``."""
    return f"{residue_name(atom.residue)}:{atom.name}"


def pack(topology: md.Topology) -> Array:
    """The topology as compressed JSON, in bytes."""
    chains = [
        [
            [r.name, int(r.resSeq), r.segment_id, [[a.name, a.element.symbol if a.element else "VS"] for a in r.atoms]]
            for r in chain.residues
        ]
        for chain in topology.chains
    ]
    bonds = [[first.index, second.index] for first, second in topology.bonds]
    return np.frombuffer(zlib.compress(json.dumps([chains, bonds]).encode()), np.uint8).copy()


def unpack(packed: Array) -> md.Topology:
    """The inverse of :func:`pack`."""
    chains, bonds = json.loads(zlib.decompress(packed.tobytes()))
    topology, atoms = md.Topology(), []
    for residues in chains:
        chain = topology.add_chain()
        for name, number, segment, members in residues:
            residue = topology.add_residue(name, chain, number, segment)
            atoms += [topology.add_atom(atom, md.element.get_by_symbol(symbol), residue) for atom, symbol in members]
    for first, second in bonds:
        topology.add_bond(atoms[first], atoms[second])
    return topology
