"""The features that suit a system."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from vampnet_plugin.data.features import torsions
from vampnet_plugin.data.features.kinds import KINDS, MAX_DISTANCE_ATOMS, Block, Scope, ligand_species
from vampnet_plugin.data.molecules.contents import chains_of_complex, is_among, species_of
from vampnet_plugin.data.molecules.system import POLYMERS

PEPTIDE_RESIDUES, CONTACT_RESIDUES, SPREAD_ATOMS = 12, 80, 48
CANDIDATES = ("torsions", "torsions+chi", "contacts", "ligand_contacts", "distances", "aligned")
MOST_TRIED = 3000  # features; wider candidates would take many minutes
QUICK_RULE = "This is a quick rule; vp.compare_features (--try-features) puts it to the test."


def suitable_kinds(scope: Scope) -> tuple[str, list[str], str]:
    """Say what the system is, which kinds of features suit it, and which would be the next best."""
    system, atoms = scope.system, scope.atoms()
    polymer = atoms[system.is_kind(*POLYMERS)[atoms]]
    residues = np.unique(system.residue_of[polymer]).tolist()
    ligands = [each for each in ligand_species(scope) if np.isin(each.atoms(system), atoms).sum() > len(each.residues)]
    if scope.ligand is not None or (len(ligands) == 1 and residues):
        return (
            "a ligand and its receptor",
            ["ligand_contacts"],
            "ligand_contacts+torsions, if the receptor changes shape",
        )
    if not residues:
        return (
            "a molecule without a backbone",
            ["distances" if len(atoms) <= MAX_DISTANCE_ATOMS else "aligned"],
            "a function",
        )
    angles = ["torsions"] if next(torsions.find(system, residues, torsions.BACKBONE), None) else []
    shape = ["contacts" if 3 < len(residues) <= CONTACT_RESIDUES else "distances"]
    if np.isin(chains_of_complex(system), system.molecule_of[polymer]).sum() > 1:
        return (
            "a complex",
            shape + angles * bool(system.is_kind("nucleic")[polymer].all()),
            "ligand_contacts with one chain as ligand=",
        )
    if system.is_kind("nucleic")[polymer].any():
        return "a nucleic acid", shape + angles, "aligned"
    if len(residues) <= PEPTIDE_RESIDUES and angles:
        return "a peptide", angles, "torsions+chi, or distances"
    return "a protein", shape + angles * (shape == ["distances"]), "contacts+torsions"


def _spread(scope: Scope) -> Scope:
    """Pick atoms for distances in a large system: one each from residues that are spread along the chains."""
    system, atoms = scope.system, scope.heavy(scope.selection)
    atoms = atoms[scope.shared[atoms] & system.is_kind(*POLYMERS)[atoms]]
    if len(np.unique(system.residue_of[atoms])) <= CONTACT_RESIDUES:
        return scope
    backbone = np.array([atom for atom in atoms if system.name(atom) in ("CA", "BB", "P", "BB1")] or atoms)
    kept = backbone[np.unique(np.linspace(0, len(backbone) - 1, SPREAD_ATOMS).astype(int))]
    return replace(scope, selection=scope.selection or "all", shared=np.isin(np.arange(system.n_atoms), kept))


def suitable_blocks(scope: Scope) -> tuple[list[Block], str]:
    """Return the blocks of features that suit the system, and the reason for them."""
    what, kinds, runner_up = suitable_kinds(scope)
    chains = [each for each in species_of(scope.system) if each.is_chain]
    if chains and scope.selection is None and kinds != ["ligand_contacts"]:  # or a free molecule's diffusion would lead
        scope = replace(scope, shared=scope.shared & is_among(scope.system, chains))
        if len(ligand_species(replace(scope, shared=~scope.shared))) > 1:
            runner_up = "ligand_contacts, with one of the molecules that are left out as ligand="
    blocks = [KINDS[kind](_spread(scope) if kind == "distances" else scope) for kind in kinds]
    return blocks, f"Features: {'+'.join(kinds)}, which suit {what}. Runner-up: {runner_up}. {QUICK_RULE}"


def candidate_kinds(scope: Scope) -> list[str]:
    """Return the kinds of features that the system allows, and that are few enough to try."""
    found = []
    for name in CANDIDATES:
        with suppress(ValueError):
            if sum(len(KINDS[kind](scope).names) for kind in name.split("+")) <= MOST_TRIED:
                found.append(name)
    return found
