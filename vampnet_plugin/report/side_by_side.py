"""The report that sets a VAMPnet beside an MSM."""

from typing import Any

from vampnet_plugin import plots
from vampnet_plugin.plots.comparisons import QUANTITIES
from vampnet_plugin.report.figures import Figures
from vampnet_plugin.report.results import MAX_SHOWN_STATES
from vampnet_plugin.report.templates import fill
from vampnet_plugin.studies.side_by_side import SideBySide


def side_by_side_figures(both: SideBySide) -> dict[str, Any]:
    """Return the matplotlib figures by name."""
    made, n_states = Figures(), both.model.n_states
    for quantity in QUANTITIES:
        plots.side_by_side(both, made.axes(quantity), quantity=quantity)
    for method, test in both.ck_tests.items():
        axes = made.axes(f"ck_test_{method.lower()}", n_states if n_states <= MAX_SHOWN_STATES else 0)
        plots.ck_test(test, axes, label=method)
    return made


def render_side_by_side(both: SideBySide, images: dict[str, bytes], title: str, command: str | None = None) -> str:
    """Return the page."""
    return fill("side_by_side.html", images, both.model.timestep_ps, both=both, title=title, command=command)
