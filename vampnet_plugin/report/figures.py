"""The figures of a report."""

from typing import Any

import numpy as np

from vampnet_plugin import plots
from vampnet_plugin.kinetics.analysis import interpretation
from vampnet_plugin.plots.layout import grid
from vampnet_plugin.report.results import MAX_SHOWN_STATES, Results

SIZE, STRUCTURE_SIZE = (5.5, 4), (3, 3.1)


def figures(results: Results, coordinates: dict[str, Any] | None = None) -> dict[str, Any]:
    """matplotlib figures by name. States are mapped over two named ``coordinates``, or the slow processes."""
    from matplotlib.figure import Figure

    made: dict[str, Any] = {}

    def axes(name: str, n_panels: int = 0, size: tuple[float, float] = SIZE) -> Any:
        figure = made[name] = Figure(figsize=size, layout="constrained")
        return grid(figure, n_panels) if n_panels else figure.add_subplot()

    model, kinetics = results.model, results.kinetics
    n_states, data, is_few = model.n_states, kinetics.data, model.n_states <= MAX_SHOWN_STATES
    if model.choice and model.choice.lagtimes:
        plots.choice(model.choice, axes("choice"))
    if n_states == 1:
        return made
    plots.training(model, axes("training"))
    if n_states > 2 and is_few:
        plots.hierarchy(model, axes("hierarchy", size=(max(5.5, 1.8 + 0.6 * n_states), 0.3 + 0.7 * (n_states - 1))))
    if results.timescales:
        plots.implied_timescales(results.timescales, axes("timescales"), k=10)
    if results.ck_test:
        plots.ck_test(results.ck_test, axes("ck_test", n_states if is_few else 0))
    if not model.is_biased:
        plots.network(results.msm or kinetics, axes("network"), timestep_ps=results.timestep_ps)
    memberships = kinetics.memberships
    views = [coordinates] if coordinates else _slow_views(results, np.concatenate(memberships))
    for suffix, view in zip(("", "-2"), views, strict=False):
        (x, y), labels = view.values(), [name.replace("$", r"\$") for name in view]
        plots.state_scatter(memberships, x, y, axes(f"states{suffix}"), labels=labels)
        plots.free_energy(
            x, y, axes(f"free_energy{suffix}"), weights=results.frame_weights, labels=labels, bins=_bins(x)
        )
    plots.timeline(
        kinetics.dtrajs(),
        axes("timeline", size=(5.5, np.clip(1.4 + len(data) / 14, 1.8, 6))),
        n_states=n_states,
        timestep_ps=results.timestep_ps,
    )
    if results.structures and is_few:
        plots.structures(
            results.structures, [axes(f"structure-{state}", size=STRUCTURE_SIZE) for state in range(n_states)]
        )
    if results.residues:
        plots.residues(results.ranking, data, axes("residues", size=(5.5, 1.4 + 0.6 * min(n_states, MAX_SHOWN_STATES))))
    featurizer = data.provenance.featurizer
    if (
        featurizer
        and featurizer.kept is None
        and any(block.kind == "contacts" for block in featurizer.blocks)
        and is_few
    ):
        means, populations = interpretation.state_means(kinetics), results.koopman.stationary_distribution
        plots.contact_maps(means, data, axes("contact_maps", n_states), populations=populations)
    return made


def _bins(values: Any) -> int:
    return int(np.clip(np.sqrt(np.hstack(values).size) / 3, 10, 80))


def _slow_views(results: Results, memberships: Any) -> list[dict[str, Any]]:
    """Pairs of the four slowest coordinates; beside a single one, the feature that follows it best."""
    data, values = results.kinetics.data, interpretation.log_odds(memberships, results.model.events.rare_states[:4])
    named = [(f"slow coordinate {index + 1}", column) for index, column in enumerate(values.T)]
    if len(named) == 1:
        best = int(np.abs(results.ranking.processes[0]).argmax())
        named.append((data.feature_names[best], np.concatenate([array[:, best] for array in data])))
    return [dict(named[:2]), *([dict(named[-2:])] if named[2:] else [])]
