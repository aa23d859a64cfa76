"""The features of one system, on another whose atoms correspond."""

from dataclasses import replace

import numpy as np

from vampnet_plugin.arrays import Indices
from vampnet_plugin.data.features.featurizer import Featurizer
from vampnet_plugin.data.features.kinds import Block
from vampnet_plugin.data.molecules.matching import Match, match
from vampnet_plugin.data.molecules.selection import select
from vampnet_plugin.data.molecules.system import SOLVENTS, System
from vampnet_plugin.exceptions import listing, warn


def transferred(featurizer: Featurizer, system: System, label: str) -> tuple[Featurizer, str | None]:
    """``featurizer`` for ``system``, with the same feature names; and what was matched, if the systems differ."""
    packed, ours = system.pack(), featurizer.system
    if np.array_equal(packed, featurizer.packed_topology):
        return featurizer, None
    found = match(ours, system)
    try:
        blocks = tuple(_block(block, featurizer, system, found) for block in featurizer.blocks)
    except LookupError as error:
        raise ValueError(
            f"The topology of {label} does not match the earlier one: it has nothing in the place of {error}. "
            "Use atoms that both have, as with selection='backbone', or 'contacts' or 'torsions' between mutants."
        ) from None
    solute = np.array([residue.kind not in SOLVENTS for residue in ours.residues])
    changes = [f"{ours.residues[i].label} to {system.residues[found.residues[i]].label}" for i in found.mutated]
    note = f"Matched {(found.residues[solute] >= 0).sum():,} of {solute.sum():,} residues in {label}"
    note += f", with the changes {listing(changes)}" if changes else ""
    n_added = sum(residue.kind not in SOLVENTS for residue in system.residues) - (found.residues[solute] >= 0).sum()
    note += f"; it has {n_added:,} more, which no feature uses." if n_added > 0 else "."
    if changes or n_added > 0:
        warn(note)
    other = replace(featurizer, blocks=blocks, packed_topology=packed)
    vars(other)["system"] = system
    return other, note


def _block(block: Block, featurizer: Featurizer, system: System, found: Match) -> Block:
    ours = featurizer.system
    if block.kind == "function":
        atoms = found.atoms[block.atoms]
        return replace(block, atoms=np.sort(atoms) if atoms.min() >= 0 else select(system, featurizer.selection))
    if not block.kind.endswith("contacts"):
        if len(missing := block.atoms[found.atoms[block.atoms] < 0]):
            raise LookupError(listing(map(ours.label, np.unique(missing)), 3))
        return replace(block, atoms=found.atoms[block.atoms])
    is_new = system.is_heavy & ~np.isin(np.arange(system.n_atoms), found.atoms)
    groups = [_group(group, featurizer, system, found, np.flatnonzero(is_new)) for group in block.groups]
    sizes = np.array([len(group) for group in groups])
    return replace(block, atoms=np.concatenate(groups), starts=np.cumsum(sizes) - sizes)


def _group(group: Indices, featurizer: Featurizer, system: System, found: Match, new: Indices) -> Indices:
    """The counterparts of a residue's atoms. A new side chain joins in as far as the selection would take it."""
    ours = featurizer.system
    residue = int(ours.residue_of[group[0]])
    added = new[system.residue_of[new] == found.residues[residue]]
    if len(added) and featurizer.selection is not None and ours.residues[residue].kind != "other":
        added = np.intersect1d(added, select(system, featurizer.selection))
    atoms = np.union1d(found.atoms[group][found.atoms[group] >= 0], added)
    if not len(atoms):
        raise LookupError(ours.residues[residue].label)
    return atoms
