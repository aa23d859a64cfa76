"""Checks that the molecules in a file are whole and are the ones that the topology describes."""

from itertools import groupby, pairwise

import mdtraj as md
import numpy as np

from vampnet_plugin.arrays import Indices
from vampnet_plugin.data.topologies import atom_name
from vampnet_plugin.exceptions import warn

LONGEST_BOND = 0.25  # nm, between atoms
LONGEST_LINK = 0.8  # nm, between neighbours in a chain, coarse-grained ones included
TORN_BOND = 1.5  # nm


class WholeMolecule:
    """Finds frames in which the periodic box cuts through ``atoms``, which makes alignment meaningless."""

    def __init__(self, topology: md.Topology, atoms: Indices) -> None:
        chosen = set(atoms.tolist())
        bonds = [(a.index, b.index) for a, b in topology.bonds if a.index in chosen and b.index in chosen]
        self._n_bonds = len(bonds)
        self._links = np.array([*bonds, *pairwise(atoms.tolist())])
        molecules = groupby(map(topology.atom, atoms), lambda atom: (atom.residue.chain.index, atom.residue.is_protein))
        self._molecules = [[atom.index for atom in group] for _, group in molecules]
        self._topology = topology

    def check(self, frames: md.Trajectory, label: str, numbers: Indices) -> None:
        """Raise if one of the ``frames``, which have these ``numbers`` in their file, is broken."""
        direct = md.compute_distances(frames, self._links, periodic=False)
        is_cut = np.zeros(direct.shape, dtype=bool)
        is_cut[:, : self._n_bonds] = direct[:, : self._n_bonds] > TORN_BOND
        has_box = frames.unitcell_lengths is not None and frames.unitcell_lengths.min() > 2 * LONGEST_BOND
        if has_box and direct.max() > frames.unitcell_lengths.min() / 3:
            nearest = md.compute_distances(frames, self._links, periodic=True)
            is_cut |= (direct - nearest > 0.1) & (nearest < LONGEST_LINK)
        if is_cut.any():
            frame, link = np.argwhere(is_cut)[0]
            first, second = (atom_name(self._topology.atom(index)) for index in self._links[link])
            raise _broken(label, numbers[frame], f"{first} and {second} are {direct[frame, link]:.1f} nm apart")
        if has_box and len(self._molecules) > 1:
            centres = np.stack([frames.xyz[:, atoms].mean(axis=1) for atoms in self._molecules], axis=1)
            in_boxes = np.diff(centres, axis=1) @ np.linalg.inv(frames.unitcell_vectors)
            is_apart = (np.abs(in_boxes) > 0.5).any(axis=(1, 2))
            if is_apart.any():
                raise _broken(label, numbers[is_apart.argmax()], "two of its chains are over half a box apart")


def _broken(label: str, frame: int, evidence: str) -> ValueError:
    return ValueError(
        f"The molecule in {label} is broken across the periodic box at frame {frame} ({evidence}), so it cannot be "
        "aligned. Make it whole (gmx trjconv -pbc, mdtraj's image_molecules), or use contacts, distances or torsions."
    )


def warn_of_wrong_order(frame: md.Trajectory, label: str) -> None:
    """A topology with the right atom count but another order puts bonded atoms far apart."""
    bonds = [(a.index, b.index) for a, b in frame.topology.bonds if a.residue is b.residue and a.residue.n_atoms > 5]
    if bonds and np.mean(md.compute_distances(frame[0], bonds[:5000]) > LONGEST_BOND) > 0.2:
        warn(
            f"The topology may not match {label}: many of its bonds are longer than {LONGEST_BOND} nm there. "
            "Unless the model is coarse-grained, the atoms are in another order."
        )
