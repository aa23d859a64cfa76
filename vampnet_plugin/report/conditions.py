"""The report of a comparison of conditions."""

import json
from pathlib import Path

import numpy as np

from vampnet_plugin import plots
from vampnet_plugin.kinetics.analysis.interpretation import log_odds
from vampnet_plugin.report.figures import SIZE
from vampnet_plugin.report.results import plain
from vampnet_plugin.report.templates import fill, png
from vampnet_plugin.studies.conditions_result import QUANTITIES, Conditions


def _images(result: Conditions) -> dict[str, bytes]:
    from matplotlib.figure import Figure

    images, model = {}, result.model
    for quantity in QUANTITIES:
        plots.conditions(
            result, (figure := Figure(figsize=SIZE, layout="constrained")).add_subplot(), quantity=quantity
        )
        images[quantity] = png(figure)
    for index, analysis in enumerate(result.analyses.values()):
        ax = (figure := Figure(figsize=(5.5, 2.6), layout="constrained")).add_subplot()
        plots.timeline(analysis.kinetics.dtrajs(), ax, n_states=model.n_states, timestep_ps=model.timestep_ps)
        images[f"timeline-{index}"] = png(figure)
    if model.n_states > 2:
        memberships = np.concatenate(
            [each for a in result.analyses.values() for each in model.transform(a.kinetics.data)]
        )
        x, y = log_odds(memberships, model.events.rare_states[:2]).T
        ax = (figure := Figure(figsize=SIZE, layout="constrained")).add_subplot()
        plots.state_scatter(memberships, x, y, ax, labels=["slow coordinate 1", "slow coordinate 2"])
        images["states"] = png(figure)
    return images


def render_conditions(result: Conditions, title: str, command: str | None = None) -> tuple[str, dict[str, bytes]]:
    """The page and its figures."""
    images, parts = _images(result), [analysis.kinetics.data for analysis in result.analyses.values()]
    ranking = result.model.important_features(parts[0].joined(parts[1:]), top=3)
    values = {"result": result, "table": result.table(), "ranking": ranking, "title": title, "command": command}
    return fill("conditions.html", images, result.model.timestep_ps, **values), images


def write_conditions(result: Conditions, folder: Path, command: str) -> None:
    """Write the shared model, the numbers, the figures and the report."""
    page, images = render_conditions(result, "Conditions", command)
    (folder / "report.html").write_text(page, encoding="utf-8")
    for name, image in images.items():
        (folder / f"conditions-{name}.png").write_bytes(image)
    result.model.save(folder / "model.safetensors")
    reference, *others = result.conditions
    summary = {
        "lagtime_frames": result.model.lagtime,
        "timestep_ps": result.model.timestep_ps,
        "reference": reference,
        "conditions": {
            name: {
                "stationary_distribution": plain(bootstrap.prior.stationary_distribution),
                "stationary_distribution_95": plain(np.transpose(bootstrap.interval("stationary_distribution"))),
                "unvisited": result.unvisited[name],
            }
            for name, bootstrap in result.conditions.items()
        },
        "differences": {
            name: {q: {key: plain(v) for key, v in result.difference(q, name)._asdict().items()} for q in QUANTITIES}
            for name in others
        },
        "hidden": result.hidden,
        "warnings": result.warnings,
        "command": command,
    }
    (folder / "conditions.json").write_text(json.dumps(summary, indent=2))
