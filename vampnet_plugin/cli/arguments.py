"""The command line's arguments. Nothing slow is imported here."""

import argparse
from pathlib import Path
from typing import NoReturn

from vampnet_plugin.version import __version__

KINDS = ("aligned", "contacts", "ligand_contacts", "distances", "torsions", "chi")
RECIPES = ("default", "plain", "paper")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"vampnet: error: {message} (see '{self.prog} --help')\n")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("files", nargs="+", metavar="FILE", help="MD files, .npy, .npz, HDF5 or text tables; patterns work")
    add("--top", action="append", help="the topology, such as a PDB file; or repeat it, once for each FILE")
    add("--join", action="store_true", help="join the parts of each run: part0001 files or Folding@home folders")
    add("--features", help=f"{', '.join(KINDS)}, module:function, or several joined by + (default: aligned)")
    add("--selection", help="the atoms to use, in mdtraj's syntax (default: all but solvent)")
    add("--ligand", help="the ligand's atoms, for ligand_contacts")
    add("--no-periodic", dest="periodic", action="store_false", help="ignore the periodic box")
    add("--stride", type=int, help="keep every so many frames")
    add("--timestep", help='the time between stored frames, such as "1 ps"')
    add("--columns", type=_names, metavar="A,B", help="the columns of a table to use")
    add("--angles", type=_names, metavar="A,B", help="the columns that are angles")
    add("--keys", type=_names, metavar="A,B", help="the arrays of an .npz or HDF5 file to use")
    add("--layout", choices=["atoms", "trajectories"], help="what a three-dimensional array holds")
    add("--restarts", choices=["error", "split"], default="error", help="what to do at repeated or missing frames")
    add("--cache", metavar="DIR", help="keep features on disk, for data larger than memory")
    add("--jobs", dest="n_jobs", type=int, metavar="N", help="cores to use (default: all for features, one for fits)")
    parser.add_argument("--lag", required=True, help='in frames, or a time such as "10 ps"')


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="vampnet", description="From trajectory files to a validated kinetic model.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit the bundled alanine dipeptide trajectory")
    fit = commands.add_parser("fit", help="train a model, validate it and write a report")
    _add_input(fit)
    fit.add_argument("--states", type=int, required=True, help="the number of states")
    fit.add_argument("--reversible", action="store_true", help="enforce detailed balance, reweighted to equilibrium")
    fit.add_argument("--recipe", choices=list(RECIPES), default="default")
    fit.add_argument("--device", default="cpu", help="a torch device, such as cuda")
    compare = commands.add_parser("compare", help="cross-validate VAMPnets beside TICA and k-means MSMs")
    _add_input(compare)
    compare.add_argument("--states", type=int, nargs="+", required=True, help="numbers of states for both methods")
    compare.add_argument("--msm-states", type=int, nargs="+", default=[], help="more of them for the MSM alone")
    compare.add_argument("--dim", type=int, help="singular values to score, besides the constant's")
    compare.add_argument("--tica", action="store_true", help="add linear TICA as a baseline")
    compare.add_argument("--folds", type=int, default=5)
    for command in (demo, fit, compare):
        command.add_argument("--seed", type=int, default=0)
        command.add_argument("--out", type=Path, required=command is not demo, default=Path("demo"), metavar="DIR")
        command.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    return parser
