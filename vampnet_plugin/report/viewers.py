"""Scripts that show the states' structures in PyMOL and VMD."""

from itertools import pairwise
from pathlib import Path

import mdtraj as md

from vampnet_plugin.plots.layout import state_colours

CARTOON_RESIDUES = 15
BACKBONE_BEADS = ("CA", "BB", "BB1")
_VMD_COLOURS = 33  # those with numbers of their own


def _bead_links(topology: md.Topology) -> list[tuple[int, int]]:
    """Return the neighbouring backbone beads of a coarse model. Viewers know a chain only by its atoms N, CA and C."""
    if any({"N", "CA", "C"} <= {atom.name for atom in residue.atoms} for residue in topology.residues):
        return []
    chains = ([atom.index for atom in chain.atoms if atom.name in BACKBONE_BEADS] for chain in topology.chains)
    return [link for beads in chains for link in pairwise(beads)]


def _vmd_script(colours: list[list[str]], is_long: bool, links: list[tuple[int, int]]) -> list[str]:
    lines = ["# In this folder: vmd -e states.vmd", "color Display Background white"]
    if links:
        beads = f"name {' '.join(BACKBONE_BEADS)}"
        styles = {beads: "Licorice 0.2", f"not {beads}": "VDW 0.3"}
        lines += ["package require topotools", "set links {" + " ".join(f"{{{a} {b}}}" for a, b in links) + "}"]
    elif is_long:
        styles = {"protein or nucleic": "Trace 0.1", "not (protein or nucleic) and noh": "Licorice 0.5"}
    else:
        styles = {"noh": "Licorice 0.1"}
    for state, rgb in enumerate(colours):
        number = 17 + state % (_VMD_COLOURS - 17)
        lines += [f"mol new state-{state}.pdb waitfor all", *["topo setbondlist $links"] * bool(links)]
        lines += [f"color change rgb {number} {' '.join(rgb)}", "mol delrep 0 top"]
        for index, (selection, style) in enumerate(styles.items()):
            lines += [f"mol selection {{{selection}}}", f"mol representation {style}", f"mol color ColorID {number}"]
            lines += ["mol addrep top", f"mol drawframes top {index} 0:[expr [molinfo top get numframes] - 1]"]
    return lines


def _pymol_script(colours: list[list[str]], is_long: bool, has_beads: bool) -> list[str]:
    lines = ["# In this folder: pymol states.pml", "bg_color white"]
    for state, rgb in enumerate(colours):
        lines += [f"load state-{state}.pdb, state_{state}", f"set_color colour_{state}, [{', '.join(rgb)}]"]
        lines += [f"color colour_{state}, state_{state}"]
    if has_beads:
        beads = f"name {'+'.join(BACKBONE_BEADS)}"
        styles = ["set ribbon_trace_atoms, 1", f"show ribbon, {beads}", f"show nb_spheres, not {beads}"]
    elif is_long:  # a ligand in the chain's colour would vanish against it
        styles = ["show cartoon, polymer", "color gray20, not polymer", "show sticks, not polymer and not hydro"]
    else:
        styles = ["show sticks, not hydro"]
    return [*lines, "hide everything", *styles, "set all_states, on", "set grid_mode, 1", "orient"]


def write_scripts(folder: Path, n_states: int, topology: md.Topology) -> None:
    """Write ``states.pml`` and ``states.vmd``, which show each ``state-<i>.pdb`` in the colour of the figures."""
    colours = [[f"{part:.3f}" for part in colour[:3]] for colour in state_colours(n_states)]
    is_long, links = topology.n_residues > CARTOON_RESIDUES, _bead_links(topology)
    (folder / "states.pml").write_text("\n".join(_pymol_script(colours, is_long, bool(links))) + "\n")
    (folder / "states.vmd").write_text("\n".join(_vmd_script(colours, is_long, links)) + "\n")
