"""The ``vampnet`` command."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import vampnet_plugin as vp
from vampnet_plugin.data.features.kinds import KINDS
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.data.units import format_span, format_time
from vampnet_plugin.report import folder
from vampnet_plugin.report.results import Results, collected_warnings
from vampnet_plugin.training.recipes import RECIPES

_LOAD_OPTIONS = (
    "top",
    "features",
    "selection",
    "ligand",
    "periodic",
    "stride",
    "timestep",
    "columns",
    "angles",
    "keys",
    "layout",
    "restarts",
    "cache",
    "n_jobs",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"vampnet: error: {message} (see '{self.prog} --help')\n")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("files", nargs="+", metavar="FILE", help="MD files, .npy, .npz, HDF5 or text tables; patterns work")
    add("--top", help="the topology, such as a PDB file")
    add("--features", help=f"{', '.join(KINDS)}, or several joined by + (default: aligned)")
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
    add("--jobs", dest="n_jobs", type=int, metavar="N", help="processes to use; -1 for all cores")
    parser.add_argument("--lag", required=True, help='in frames, or a time such as "10 ps"')


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="vampnet", description="From trajectory files to a validated kinetic model.")
    parser.add_argument("--version", action="version", version=vp.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit the bundled alanine dipeptide trajectory")
    demo.set_defaults(run=_demo, files_written=folder.FIT_FILES)
    fit = commands.add_parser("fit", help="train a model, validate it and write a report")
    fit.set_defaults(run=_fit, files_written=folder.FIT_FILES)
    _add_input(fit)
    fit.add_argument("--states", type=int, required=True, help="the number of states")
    fit.add_argument("--reversible", action="store_true", help="enforce detailed balance, reweighted to equilibrium")
    fit.add_argument("--recipe", choices=list(RECIPES), default="default")
    fit.add_argument("--device", default="cpu", help="a torch device, such as cuda")
    compare = commands.add_parser("compare", help="cross-validate VAMPnets beside TICA and k-means MSMs")
    compare.set_defaults(run=_compare, files_written=folder.COMPARISON_FILES)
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


def _load(args: argparse.Namespace) -> Trajectories:
    return vp.load(args.files, **{name: getattr(args, name) for name in _LOAD_OPTIONS})


def _analyse(args: argparse.Namespace, estimator: vp.VAMPNet, data: Trajectories, coordinates: Any = None) -> None:
    with collected_warnings(args.warnings):
        model = estimator.fit_fetch(data)
    results = Results(model, data, earlier_warnings=args.warnings)
    args.warnings[:] = results.warnings
    with folder.staged(args.out, args.files_written, args.overwrite) as stage:
        folder.write_fit(results, stage, args.command_line, coordinates)
    _print_numbers(results)
    if results.ck_test:
        print(results.ck_test.verdict)
    print(f"Report: {args.out / 'report.html'}")


def _print_numbers(results: Results) -> None:
    model, bootstrap, step = results.model, results.bootstrap, results.timestep_ps
    unseen = model.held_out.describe(step)
    spans = (
        [f"95 % interval: {format_span(*bounds, step)}" for bounds in zip(*bootstrap.interval(), strict=True)]
        if bootstrap
        else ["no interval"] * (model.n_states - 1)
    )
    for index, (time, span) in enumerate(zip(model.timescales(), spans, strict=True)):
        bound = ", a lower bound" if model.lower_bounds[index] else ""
        print(f"Timescale {index + 1}: {format_time(time, step)}{bound} ({span}); on unseen data: {unseen[index]}")
    shares = [f"{share:.1%}" for share in model.stationary_distribution]
    if bootstrap:
        bounds = zip(shares, *bootstrap.interval("stationary_distribution"), strict=True)
        shares = [f"{share} ({low:.1%} to {high:.1%})" for share, low, high in bounds]
    print("Populations:", ", ".join(shares))


def _demo(args: argparse.Namespace) -> None:
    data = vp.datasets.alanine_dipeptide()
    _analyse(args, vp.VAMPNet(4, 5, seed=args.seed), data, {"phi (rad)": data.phi, "psi (rad)": data.psi})


def _fit(args: argparse.Namespace) -> None:
    estimator = vp.VAMPNet(
        args.states, args.lag, seed=args.seed, reversible=args.reversible, recipe=args.recipe, device=args.device
    )
    estimator.plan()  # refuses bad settings before the files are read
    with collected_warnings(args.warnings):
        data = _load(args)
    _analyse(args, estimator, data)


def _compare(args: argparse.Namespace) -> None:
    with collected_warnings(args.warnings):
        result = vp.compare(
            _load(args),
            args.lag,
            args.states,
            args.dim,
            msm_states=args.msm_states,
            tica=args.tica,
            n_folds=args.folds,
            seed=args.seed,
            n_jobs=args.n_jobs,
        )
    with folder.staged(args.out, args.files_written, args.overwrite) as stage:
        folder.write_comparison(result, stage)
    print(result)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    args = _parser().parse_args(argv)
    args.command_line, args.warnings = shlex.join(["vampnet", *argv]), []
    try:
        folder.earlier_results(args.out, args.files_written, args.overwrite)
        args.run(args)
    except (ValueError, TypeError, OSError) as error:
        print("vampnet: error:", " ".join(str(error).split()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("vampnet: interrupted; no results were written.", file=sys.stderr)
        return 130
    for warning in args.warnings:
        print("vampnet: warning:", warning, file=sys.stderr)
    return 0
