"""The report of a comparison of conditions."""

from typing import Any

import numpy as np

from vampnet_plugin import plots
from vampnet_plugin.kinetics.analysis.interpretation import log_odds
from vampnet_plugin.report.figures import Figures
from vampnet_plugin.report.results import plain
from vampnet_plugin.report.templates import fill
from vampnet_plugin.studies.conditions_result import QUANTITIES, Conditions


def condition_figures(result: Conditions) -> dict[str, Any]:
    """Return the matplotlib figures by name."""
    made, model = Figures(), result.model
    for quantity in QUANTITIES:
        plots.conditions(result, made.axes(quantity), quantity=quantity)
    for index, analysis in enumerate(result.analyses.values()):
        ax = made.axes(f"timeline-{index}", size=(5.5, 2.6))
        plots.timeline(analysis.kinetics.dtrajs(), ax, n_states=model.n_states, timestep_ps=model.timestep_ps)
    if model.n_states > 2:
        memberships = np.concatenate(
            [each for a in result.analyses.values() for each in model.transform(a.kinetics.data)]
        )
        x, y = log_odds(memberships, model.events.rare_states[:2]).T
        plots.state_scatter(memberships, x, y, made.axes("states"), labels=["slow coordinate 1", "slow coordinate 2"])
    return made


def render_conditions(result: Conditions, images: dict[str, bytes], title: str, command: str | None = None) -> str:
    """Return the page."""
    parts = [analysis.kinetics.data for analysis in result.analyses.values()]
    ranking = result.model.important_features(parts[0].joined(parts[1:]), top=3)
    values = {"result": result, "table": result.table(), "ranking": ranking, "title": title, "command": command}
    return fill("conditions.html", images, result.model.timestep_ps, **values)


def conditions_summary(result: Conditions) -> dict[str, Any]:
    """Return the numbers as JSON data."""
    reference, *others = result.conditions
    return {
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
    }
