"""The folder of results that the command line writes."""

import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from vampnet_plugin import plots
from vampnet_plugin.data.files import naming
from vampnet_plugin.data.structures import write_states
from vampnet_plugin.report.figures import figures
from vampnet_plugin.report.page import render
from vampnet_plugin.report.results import Results, plain
from vampnet_plugin.report.templates import png
from vampnet_plugin.report.viewers import write_scripts
from vampnet_plugin.studies.comparison import Comparison

FIT_FILES = re.compile(
    r"model\.safetensors|memberships\.npz|summary\.json|report\.html|state-\d+\.pdb|states\.(pml|vmd)"
    r"|(training|timescales|ck_test|network|(states|free_energy)(-2)?|contact_maps|choice|hierarchy|timeline"
    r"|residues|structure-\d+)\.png"
)
CONDITION_FILES = re.compile(r"model\.safetensors|report\.html|conditions(\.json|-[\w-]+\.png)")
RESTART_FILES = re.compile(r"restart-\d+\.\w+|restarts\.json")
COMPARISON_FILES = re.compile(r"comparison(-\w+\.png|\.json|\.txt)")


def earlier_results(folder: Path, ours: re.Pattern[str], overwrite: bool) -> list[Path]:
    """The files that new results would replace, or an error if that is not allowed or not possible."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file, so it cannot hold the results.")
    if not os.access(nearest, os.W_OK):
        raise PermissionError(f"There is no permission to write to {nearest}.")
    found = sorted(path for path in folder.glob("*") if ours.fullmatch(path.name))
    if found and not overwrite:
        raise FileExistsError(
            f"{folder} already holds results ({found[0].name}). Choose another --out, or pass --overwrite."
        )
    return found


@contextmanager
def staged(folder: Path, ours: re.Pattern[str], overwrite: bool) -> Iterator[Path]:
    """A folder to write to, whose files replace the earlier results only once all are complete."""
    folder.mkdir(parents=True, exist_ok=True)
    with naming(folder), tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        yield Path(name)
        stale = set(earlier_results(folder, ours, overwrite))
        for path in list(Path(name).iterdir()):
            stale.discard(path.replace(folder / path.name))
        for path in stale:
            path.unlink()


def write_fit(results: Results, folder: Path, command: str, coordinates: dict[str, Any] | None = None) -> None:
    """Write the model, memberships, figures, structures, summary and report."""
    kinetics = results.kinetics
    results.model.save(folder / "model.safetensors")
    np.savez(folder / "memberships.npz", *kinetics.memberships)
    images = {name: png(figure) for name, figure in figures(results, coordinates).items()}
    for name, image in images.items():
        (folder / f"{name}.png").write_bytes(image)
    if results.structures:
        write_states(results.structures, folder, overwrite=False)
        write_scripts(folder, len(results.structures), results.structures[0].topology)
    (folder / "summary.json").write_text(json.dumps(results.summary() | {"command": command}, indent=2))
    (folder / "report.html").write_text(render(results, images, "VAMPnet report", command), encoding="utf-8")


def write_comparison(result: Comparison, folder: Path) -> None:
    """Write the table, the numbers of each fold and the figures."""
    from matplotlib.figure import Figure

    quantities = ("scores", "vampe_scores", "squared_singular_values", "timescales", "seconds")
    rows = [
        {"method": key[0], "n_states": key[1]} | {name: plain(getattr(result, name)[key]) for name in quantities}
        for key in result.scores
    ]
    summary = {"lagtime_frames": result.lagtime, "dim": result.dim, "timestep_ps": result.timestep_ps, "results": rows}
    (folder / "comparison.json").write_text(json.dumps(summary, indent=2))
    (folder / "comparison.txt").write_text(f"{result!r}\n", encoding="utf-8")
    for quantity in quantities:
        figure = Figure(figsize=(5.5, 4), layout="constrained")
        plots.comparison(result, figure.add_subplot(), quantity=quantity)
        (folder / f"comparison-{quantity}.png").write_bytes(png(figure))
