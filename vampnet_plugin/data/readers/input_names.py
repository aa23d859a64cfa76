"""The names of residues and atoms as a topology file spells them.

mdtraj replaces them with those of the PDB. An engine that continues from our frames expects its own.
"""

from pathlib import Path

import mdtraj as md

Names = list[tuple[str, str]]


def _of_gro(path: Path, n_atoms: int) -> Names:
    with path.open(errors="replace") as file:
        lines = [next(file) for _ in range(2 + n_atoms)]
    return [(line[5:10].strip(), line[10:15].strip()) for line in lines[2:]]


def _of_psf(path: Path, n_atoms: int) -> Names:
    lines = path.read_text(errors="replace").partition("!NATOM")[2].splitlines()[1 : 1 + n_atoms]
    return [(words[3], words[4]) for words in map(str.split, lines)]


def _of_pdb(path: Path, n_atoms: int) -> Names:
    atoms = md.load_pdb(str(path), frame=0, standard_names=False).topology.atoms
    return [(atom.residue.name, atom.name) for atom in sorted(atoms, key=lambda atom: atom.index)]


def read_input_names(path: Path, n_atoms: int) -> Names | None:
    """Return the residue's and the atom's name for each atom, or None for other formats."""
    read = {".gro": _of_gro, ".psf": _of_psf, ".pdb": _of_pdb}.get(path.suffix)
    found = read(path, n_atoms) if read else []
    return found if len(found) == n_atoms else None
