"""Axes and colours that all figures share. matplotlib is imported only when something is drawn."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from vampnet_plugin.support.units import format_number

Axes = Any
PANEL_INCHES, MAX_COLUMNS = 2.7, 4


def single(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(5.5, 4), layout="constrained")[1] if ax is None else ax


def grid(figure: Any, n_panels: int) -> Any:
    """Fill ``figure`` with rows of panels."""
    n_rows = math.ceil(n_panels / MAX_COLUMNS)
    n_columns = math.ceil(n_panels / n_rows)
    figure.set_size_inches(PANEL_INCHES * n_columns + 0.8, PANEL_INCHES * n_rows)
    return np.array([figure.add_subplot(n_rows, n_columns, index + 1) for index in range(n_panels)])


def panels(ax: Any, n_panels: int) -> Any:
    """Return ``ax`` as a flat array of enough axes, or the panels of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return grid(plt.figure(layout="constrained"), n_panels)
    if np.size(ax) < n_panels:
        raise ValueError(f"This figure has {n_panels} panels, so ax must hold as many axes, not {np.size(ax)}.")
    return np.ravel(ax)[:n_panels]


def legend_beside(axes: Sequence[Axes], n_columns: int = 1) -> None:
    """Put the legend to the right of all panels. Beside the last one, it would push the columns of a grid apart."""
    rightmost = max(axes, key=lambda panel: panel.get_position().x1)
    rightmost.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), ncols=n_columns)


def state_colours(n_states: int) -> Any:
    """Return one RGBA row per state, the same in every figure."""
    from matplotlib import colormaps

    if n_states <= 20:
        return colormaps["tab10" if n_states <= 10 else "tab20"](np.arange(n_states))
    return colormaps["turbo"](np.linspace(0, 1, n_states))


def literal(text: object) -> str:
    """Escape a user's text, in which matplotlib would read dollar signs as the start of a formula."""
    return str(text).replace("$", r"\$")


def state_labels(names: Sequence[str] | None, n_states: int, prefix: str = "") -> list[str]:
    """Return each state's name, or without one its number after ``prefix``."""
    given = [*(names or ()), *[""] * n_states]
    return [literal(given[state]) or f"{prefix}{state}" for state in range(n_states)]


def log_ticks(ax: Axes, which: str = "xy") -> None:
    """Label logarithmic axes with few, plain numbers. matplotlib's own labels collide over a short range."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    for axis, (low, high) in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
        if axis.get_scale() == "log" and axis.axis_name in which:
            decades = abs(math.log10(high / low))
            steps = (1, 2, 5) if decades < 2 else (1,)
            axis.set_major_locator(MaxNLocator(4) if decades < 0.7 else LogLocator(subs=steps, numticks=8))
            axis.set_major_formatter(
                FuncFormatter(lambda value, _: format_number(value) if value >= 1e5 else f"{value:g}")
            )
            axis.set_minor_formatter(NullFormatter())


def timestep_of(result: Any, given: float | None) -> float | None:
    """Return the time step that was given, or else the one that ``result`` knows."""
    return getattr(result, "timestep_ps", None) if given is None else given
