"""The built-in kinds of features, each resolved against a topology into plain index arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

import mdtraj as md
import numpy as np
from mdtraj.geometry.dihedral import indices_phi, indices_psi

from vampnet_plugin.arrays import Array, Indices
from vampnet_plugin.data.limits import MAX_ATOM_PAIRS, check_feature_count
from vampnet_plugin.data.topologies import atom_name, is_heavy, residue_name, select

MIN_SEPARATION = 3  # residues closer in sequence are always in contact
MAX_DISTANCE_ATOMS = 100  # beyond this, distances without a selection are between alpha carbons
_FEWER = "Narrow the selection."


@dataclass(frozen=True, eq=False)
class Block:
    """One kind of features.

    ``atoms`` index the full topology. For distances, ``starts`` cuts them into groups, and each row of ``pairs``
    names two groups whose closest atoms count.
    """

    kind: str
    names: list[str]
    atoms: Indices
    starts: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    pairs: Indices = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    @cached_property
    def atom_pairs(self) -> tuple[Indices, Indices]:
        """All atom pairs of all pairs of groups, and where each pair of groups begins among them."""
        sizes = np.diff([*self.starts, len(self.atoms)])
        first, second = self.pairs.T
        counts = sizes[first] * sizes[second]
        if counts.sum() > MAX_ATOM_PAIRS:
            raise ValueError(f"{self.kind} needs {counts.sum():,} distances; the limit is {MAX_ATOM_PAIRS:,}. {_FEWER}")
        begins = np.cumsum(counts) - counts
        owner = np.repeat(np.arange(len(counts)), counts)
        row, column = np.divmod(np.arange(counts.sum()) - begins[owner], sizes[second][owner])
        places = np.column_stack([self.starts[first][owner] + row, self.starts[second][owner] + column])
        return self.atoms[places].astype(np.int32), begins


def _heavy(topology: md.Topology, selection: str | None) -> list[md.core.topology.Atom]:
    atoms = [atom for atom in map(topology.atom, select(topology, selection)) if is_heavy(atom)]
    if not atoms:
        raise ValueError(f"The selection {selection!r} is empty once hydrogens are left out.")
    return atoms


def _aligned(topology: md.Topology, selection: str | None, _: str | None) -> Block:
    atoms = _heavy(topology, selection)
    if len(atoms) < 3:
        raise ValueError(f"Alignment needs three heavy atoms, and the selection {selection!r} has {len(atoms)}.")
    check_feature_count(3 * len(atoms), "'aligned'", _FEWER)
    names = [f"{atom_name(atom)} {axis}" for atom in atoms for axis in "xyz"]
    return Block("aligned", names, np.array([atom.index for atom in atoms]))


def _grouped(kind: str, groups: list[list[int]], labels: list[str], pairs: Array) -> Block:
    word = "distance" if kind == "distances" else "contact"
    names = [f"{word} {labels[first]}-{labels[second]}" for first, second in pairs.tolist()]
    return Block(kind, names, np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])]), pairs)


def _by_residue(atoms: list[md.core.topology.Atom]) -> tuple[list[md.core.topology.Residue], list[list[int]]]:
    grouped = [(residue, [atom.index for atom in group]) for residue, group in groupby(atoms, lambda a: a.residue)]
    return [residue for residue, _ in grouped], [group for _, group in grouped]


def _contacts(topology: md.Topology, selection: str | None, _: str | None) -> Block:
    residues, groups = _by_residue(_heavy(topology, selection))
    check_feature_count((len(groups) - 2) * (len(groups) - 3) // 2, "'contacts'", _FEWER)
    first, second = np.triu_indices(len(groups), 1)
    numbers, chains = np.array([[residue.index, residue.chain.index] for residue in residues]).T
    is_apart = (numbers[second] - numbers[first] >= MIN_SEPARATION) | (chains[first] != chains[second])
    if not is_apart.any():
        raise ValueError(
            f"Contacts need residues at least {MIN_SEPARATION} apart, and the selection has only {len(groups)} "
            "residue(s). Use 'distances', 'torsions' or 'aligned'."
        )
    return _grouped("contacts", groups, [*map(residue_name, residues)], np.column_stack([first, second])[is_apart])


def _ligand_contacts(topology: md.Topology, selection: str | None, ligand: str | None) -> Block:
    chosen = _heavy(topology, selection)
    if ligand is None:
        others = {atom.residue for atom in _heavy(topology, None) if not atom.residue.is_protein}
        others = {residue for residue in others if residue.n_atoms > 1}
        if len(others) != 1:
            raise ValueError(
                f"Found {len(others)} residues that might be the ligand. Name it: ligand='resname LIG' (--ligand)."
            )
        ligand = f"resid {others.pop().index}"
    ligand_atoms = _heavy(topology, ligand)
    taken = {atom.index for atom in ligand_atoms}
    residues, groups = _by_residue([atom for atom in chosen if atom.index not in taken])
    parts, ligand_groups = _by_residue(ligand_atoms)
    if not groups:
        raise ValueError(f"The selection is empty once the ligand {ligand!r} is left out.")
    check_feature_count(len(groups) * len(parts), "'ligand_contacts'", _FEWER)
    pairs = np.array([(i, len(groups) + j) for i in range(len(groups)) for j in range(len(parts))])
    return _grouped("ligand_contacts", groups + ligand_groups, [*map(residue_name, residues + parts)], pairs)


def _distances(topology: md.Topology, selection: str | None, _: str | None) -> Block:
    atoms = _heavy(topology, None) if selection is None else [*map(topology.atom, select(topology, selection))]
    if selection is None and len(atoms) > MAX_DISTANCE_ATOMS:
        atoms = [atom for atom in atoms if atom.name == "CA"] or atoms
    if len(atoms) < 2:
        raise ValueError(f"Distances need two atoms, and the selection {selection!r} has one.")
    check_feature_count(len(atoms) * (len(atoms) - 1) // 2, "'distances'", _FEWER)
    pairs = np.column_stack(np.triu_indices(len(atoms), 1))
    return _grouped("distances", [[atom.index] for atom in atoms], [*map(atom_name, atoms)], pairs)


def _torsions(topology: md.Topology, selection: str | None, _: str | None) -> Block:
    residues = {topology.atom(index).residue.index for index in select(topology, selection)}
    found = [
        (f"{angle} {residue_name(residue)}", atoms)
        for angle, indices, alpha in (("phi", indices_phi, 2), ("psi", indices_psi, 1))
        for atoms in indices(topology)
        if (residue := topology.atom(atoms[alpha]).residue).index in residues
    ]
    if not found:
        raise ValueError("The selection has no backbone torsions, which need N, CA and C atoms. Use 'distances'.")
    names = [f"{function}({name})" for name, _ in found for function in ("cos", "sin")]
    return Block("torsions", names, np.array([atoms for _, atoms in found], dtype=np.int64))


KINDS: dict[str, Callable[[md.Topology, str | None, str | None], Block]] = {
    "aligned": _aligned,
    "contacts": _contacts,
    "ligand_contacts": _ligand_contacts,
    "distances": _distances,
    "torsions": _torsions,
}


def align(xyz: Array, reference: Array) -> Array:
    """``(frames, atoms, 3)`` rotated onto a centred ``reference``.

    This is Kabsch's SVD: mdtraj's ``superpose`` leaves some frames unrotated without raising.
    """
    centred = xyz - xyz.mean(axis=1, keepdims=True, dtype=np.float64)
    left, _, right = np.linalg.svd(centred.transpose(0, 2, 1) @ reference)
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    return np.asarray(centred @ (left @ right), dtype=np.float32)


def compute(block: Block, frames: md.Trajectory, reference: Array | None, periodic: bool) -> Array:
    """The block's features, with lengths in nanometres."""
    if block.kind == "aligned":
        assert reference is not None
        return align(frames.xyz[:, block.atoms], reference).reshape(len(frames), -1)
    if block.kind == "torsions":
        angles = md.compute_dihedrals(frames, block.atoms, periodic=periodic)
        return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(frames), -1)
    atom_pairs, begins = block.atom_pairs
    distances = md.compute_distances(frames, atom_pairs, periodic=periodic)
    if len(begins) < len(atom_pairs):
        distances = np.minimum.reduceat(distances, begins, axis=1)
    return np.asarray(distances if block.kind == "distances" else np.exp(-distances))
