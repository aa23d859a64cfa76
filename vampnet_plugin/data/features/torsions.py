"""The named torsions of proteins and nucleic acids, as IUPAC defines them."""

from collections.abc import Iterator

from vampnet_plugin.data.molecules.system import System

# For each torsion, the kind of residue and its alternative atoms. "-" and "+" mean the residue before and after.
Table = dict[str, tuple[str, list[str]]]

BACKBONE: Table = {
    "phi": ("protein", ["-C N CA C", "CY N CA C"]),  # CHARMM's caps are part of the residue
    "psi": ("protein", ["N CA C +N", "N CA C NT"]),
    "alpha": ("nucleic", ["-O3' P O5' C5'"]),
    "beta": ("nucleic", ["P O5' C5' C4'"]),
    "gamma": ("nucleic", ["O5' C5' C4' C3'"]),
    "delta": ("nucleic", ["C5' C4' C3' O3'"]),
    "epsilon": ("nucleic", ["C4' C3' O3' +P"]),
    "zeta": ("nucleic", ["C3' O3' +P +O5'"]),
    "chi": ("nucleic", ["O4' C1' N9 C4", "O4' C1' N1 C2"]),
}
SIDE_CHAIN: Table = {
    "chi1": ("protein", [f"N CA CB {atom}" for atom in ("CG", "CG1", "SG", "OG", "OG1")]),
    "chi2": ("protein", [f"CA CB {atoms}" for atoms in ("CG CD", "CG CD1", "CG1 CD1", "CG OD1", "CG ND1", "CG SD")]),
    "chi3": ("protein", [f"CB CG {atoms}" for atoms in ("CD NE", "CD CE", "CD OE1", "SD CE")]),
    "chi4": ("protein", ["CG CD NE CZ", "CG CD CE NZ"]),
}


def find(system: System, residues: list[int], table: Table) -> Iterator[tuple[str, list[int]]]:
    """Return the name and the four atoms of each torsion of these residues. None spans a break in the backbone."""
    reachable = {index: _reachable(system, index) for index in residues}
    for angle, (kind, alternatives) in table.items():
        for index in (index for index in residues if system.residues[index].kind == kind):
            atoms = reachable[index]
            for names in (names for names in map(str.split, alternatives) if all(name in atoms for name in names)):
                yield f"{angle} {system.residue_labels[index]}", [atoms[name] for name in names]
                break


def _reachable(system: System, index: int) -> dict[str, int]:
    residue, atoms = system.residues[index], system.atoms_of(index)
    for sign, other in (("-", index - 1), ("+", index + 1)):
        neighbour = system.residues[other] if 0 <= other < len(system.residues) else None
        if neighbour and (neighbour.kind, neighbour.strand) == (residue.kind, residue.strand):
            atoms |= {sign + name: atom for name, atom in system.atoms_of(other).items()}
    return atoms
