"""Selecting atoms."""

import numpy as np

from vampnet_plugin.arrays import Indices
from vampnet_plugin.data.molecules.system import POLYMERS, SOLVENTS, System


def select(system: System, selection: str | None) -> Indices:
    """The atoms of an mdtraj selection; without one, all but the solvent."""
    if selection is None:
        atoms = np.flatnonzero(~system.is_kind(*SOLVENTS))
        if not len(atoms):
            raise ValueError("The topology holds only solvent. To use it, give a selection such as 'all'.")
        return atoms
    if not isinstance(selection, str):
        raise TypeError(f"A selection is a string such as 'name CA' or 'index 0 to 9', not {selection!r}.")
    try:
        atoms = system.topology.select(selection)
    except Exception as error:
        raise ValueError(f"Cannot parse the selection {selection!r}; use mdtraj's syntax, as in 'name CA'.") from error
    if not len(atoms):
        raise ValueError(f"The selection {selection!r} is empty: it matches none of {system.n_atoms:,} atoms.")
    return np.asarray(atoms, dtype=np.int64)


def chains_of_complex(system: System) -> Indices:
    """The molecules that are polymers, largest first; without any, the largest molecule."""
    polymer_residues = system.starts[:-1][system.is_kind(*POLYMERS)[system.starts[:-1]]]
    lengths = np.bincount(system.molecule_of[polymer_residues], minlength=1)
    ranked = np.argsort(-lengths, kind="stable")
    return ranked[lengths[ranked] > 1] if lengths.max() > 1 else np.array([np.bincount(system.molecule_of).argmax()])


def small_molecules(system: System) -> list[Indices]:
    """The atoms of each molecule that might be a ligand: not solvent, no single atom, and not in the complex."""
    is_free = ~np.isin(system.molecule_of, chains_of_complex(system)) & ~system.is_kind(*SOLVENTS, "ion")
    # A residue counts as one molecule even where nothing is known of its bonds.
    owners = system.molecule_of[system.starts[system.residue_of]]
    others = is_free & system.is_kind("other")
    atoms = np.flatnonzero(others if others.any() else is_free)
    molecules = (atoms[owners[atoms] == owner] for owner in np.unique(owners[atoms]))
    return [molecule for molecule in molecules if len(molecule) > 1 or system.is_kind("other")[molecule[0]]]
