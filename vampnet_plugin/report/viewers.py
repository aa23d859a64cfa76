"""Scripts that show the states' structures in PyMOL and VMD."""

from pathlib import Path

from vampnet_plugin.plots.layout import state_colours

CARTOON_RESIDUES = 15
_VMD_COLOURS = 33  # those with numbers of their own


def write_scripts(folder: Path, n_states: int, n_residues: int) -> None:
    """``states.pml`` and ``states.vmd``, for the ``state-<i>.pdb`` beside them and in the colours of the figures."""
    is_long = n_residues > CARTOON_RESIDUES
    pymol = ["# In this folder: pymol states.pml", "bg_color white"]
    vmd = ["# In this folder: vmd -e states.vmd", "color Display Background white"]
    for state, colour in enumerate(state_colours(n_states)):
        name, rgb, number = f"state_{state}", [f"{part:.3f}" for part in colour[:3]], 17 + state % (_VMD_COLOURS - 17)
        pymol += [
            f"load state-{state}.pdb, {name}",
            f"set_color colour_{state}, [{', '.join(rgb)}]",
            f"color colour_{state}, {name}",
        ]
        vmd += [
            f"mol new state-{state}.pdb waitfor all",
            f"color change rgb {number} {' '.join(rgb)}",
            "mol delrep 0 top",
        ]
        styles = {"protein or nucleic": "Trace 0.1", "not (protein or nucleic) and noh": "Licorice 0.5"}
        for index, (selection, style) in enumerate((styles if is_long else {"noh": "Licorice 0.1"}).items()):
            vmd += [f"mol selection {{{selection}}}", f"mol representation {style}", f"mol color ColorID {number}"]
            vmd += ["mol addrep top", f"mol drawframes top {index} 0:[expr [molinfo top get numframes] - 1]"]
    pymol += [
        "hide everything",
        *(["show cartoon, polymer", "color gray20, not polymer"] * is_long),  # or a ligand vanishes against its chain
        f"show sticks, {'not polymer and ' * is_long}not hydro",
    ]
    pymol += ["set all_states, on", "set grid_mode, 1", "orient"]
    for name, lines in (("states.pml", pymol), ("states.vmd", vmd)):
        (folder / name).write_text("\n".join(lines) + "\n")
