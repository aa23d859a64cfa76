"""Figures for choosing a method and its settings."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vampnet_plugin.fitting.rule import AGREED
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.plots.layout import Axes, literal, log_ticks, single, state_colours
from vampnet_plugin.studies.comparison import Comparison, mean_interval
from vampnet_plugin.studies.scanning import Scan
from vampnet_plugin.support.units import display_unit, format_time
from vampnet_plugin.training.choice import Choice, format_agreement

MAX_TICKS = 12


def _count_axis(ax: Axes, label: str, values: Any, is_log: bool) -> None:
    scaled: Any = np.log if is_log else np.asarray
    ticks: list[float] = []
    for value in sorted(set(values)):  # as many as leave room for their labels
        if not ticks or scaled(value) - scaled(ticks[-1]) >= np.ptp(scaled(list(values))) / MAX_TICKS:
            ticks.append(value)
    ax.set(xscale="log" if is_log else "linear", xlabel=label)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xticks([], minor=True)


def comparison(result: Comparison, ax: Axes | None = None, *, quantity: str = "scores") -> Axes:
    """Draw a quantity of each method against its number of states.

    Parameters
    ----------
    result : Comparison
        From ``vp.compare``.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.
    quantity : str
        One of "scores", "vampe_scores", "squared_singular_values", "timescales" and "seconds". Scores are drawn as
        means over the folds, and the others as medians.

    Returns
    -------
    matplotlib Axes
    """
    factor, unit = display_unit(result.timestep_ps)
    labels = {
        "scores": "held-out VAMP-2 (95 % over folds)",
        "vampe_scores": "held-out VAMP-E (95 % over folds)",
        "squared_singular_values": "squared singular value",
        "timescales": f"timescale ({unit})",
        "seconds": "seconds per fit",
    }
    if quantity not in labels:
        raise ValueError(f"quantity must be one of {', '.join(labels)}, got {quantity!r}.")
    ax, values = single(ax), getattr(result, quantity)
    for index, method in enumerate(dict.fromkeys(method for method, _ in values)):
        sizes = sorted(n for name, n in values if name == method)
        style = {"color": f"C{index}", "marker": "osD^v"[index % 5], "markersize": 5}
        if quantity.endswith("scores"):
            mean, low, high = np.array([mean_interval(values[method, n]) for n in sizes]).T
            ax.errorbar(sizes, mean, [mean - low, high - mean], label=method, capsize=3, **style)
        else:
            medians = np.array([np.median(values[method, n], axis=0) for n in sizes])
            scaled = np.where(medians > 0, medians, np.nan) * (factor if quantity == "timescales" else 1)
            ax.plot(sizes, scaled, **style)[0].set_label(method)
    _count_axis(ax, "states", [n for _, n in values], is_log=True)
    ax.set(ylabel=labels[quantity], yscale="log" if quantity == "timescales" else "linear")
    log_ticks(ax, "y")
    ax.legend(frameon=False)
    return ax


def scan(result: Scan, ax: Axes | None = None, *, against: str = "lagtime") -> Axes:
    """Draw the timescales against the lag, or the validation scores against another setting.

    Parameters
    ----------
    result : Scan
        From ``vp.scan``.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.
    against : {"lagtime", "n_states", "depth"}
        The setting along the horizontal axis.

    Returns
    -------
    matplotlib Axes
    """
    if against not in ("lagtime", "n_states", "depth"):
        raise ValueError(f"against must be 'lagtime', 'n_states' or 'depth', got {against!r}.")
    ax, spectra = single(ax), result.spectra()
    if against == "lagtime":
        factor, unit = display_unit(result.timestep_ps, max(spectra))
        lags, width = np.array(list(spectra)) * factor, min(map(len, spectra.values()))
        ax.plot(lags, factor * np.array([times[:width] for times in spectra.values()]), marker="o", markersize=4)
        ax.fill_between(lags, lags[0] / 5, lags, color="0.5", alpha=0.25, linewidth=0)
        _count_axis(ax, f"training lag ({unit})", lags, is_log=True)
        ax.set(yscale="log", ylabel=f"timescale ({unit})")
        ax.set_ylim(bottom=lags[0] / 5)
        log_ticks(ax, "y")
        suggestion = result.suggested_lagtime and result.suggested_lagtime * factor
    else:
        lag = result.suggested_lagtime or min(spectra)
        scores = {
            setting: result.score(setting)
            for setting, models in result.models.items()
            if models and setting.lagtime == lag
        }
        _lines(ax, scores, against, "validation VAMP-2")
        suggestion = result.suggested_n_states if against == "n_states" else None
    if suggestion:
        ax.axvline(suggestion, color="black", linestyle=":", label="suggested")
        ax.legend(frameon=False)
    return ax


def success_rates(
    result: Scan,
    criterion: Callable[[VAMPNetModel], bool],
    ax: Axes | None = None,
    *,
    against: str = "lagtime",
    label: str = "",
) -> Axes:
    """Draw the share of a scan's runs that succeed.

    Parameters
    ----------
    result : Scan
        From ``vp.scan``.
    criterion : function
        Takes a model, and says whether it counts as a success.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.
    against : {"lagtime", "n_states", "depth"}
        The setting along the horizontal axis.
    label : str
        Names the lines in the legend.

    Returns
    -------
    matplotlib Axes
    """
    ax = single(ax)
    _lines(ax, result.success_rates(criterion), against, "share of runs that succeed", label)
    ax.set_ylim(-0.05, 1.05)
    return ax


def _lines(ax: Axes, values: dict[Any, float], against: str, ylabel: str, label: str = "") -> None:
    """Draw one line for each combination of the other settings that vary."""
    names = {"lagtime": "lag (frames)", "n_states": "states", "depth": "depth"}
    if against not in names or any(getattr(setting, against) is None for setting in values):
        raise ValueError(f"The scan did not vary {against!r}.")
    others = [name for name in names if name != against and len({getattr(s, name) for s in values}) > 1]
    lines: dict[str, list[tuple[int, float]]] = {}
    for setting, value in values.items():
        title = ", ".join(filter(None, [label, *(f"{names[name]} {getattr(setting, name)}" for name in others)]))
        lines.setdefault(title, []).append((getattr(setting, against), value))
    for title, points in lines.items():
        ax.plot(*zip(*sorted(points), strict=True), marker="o", label=title or None)
    _count_axis(ax, names[against], [getattr(setting, against) for setting in values], is_log=against == "lagtime")
    ax.set_ylabel(ylabel)
    if any(lines):
        ax.legend(frameon=False)


def choice(result: Choice, ax: Axes | None = None) -> Axes:
    """Draw the numbers behind ``model.choice``: for each number of states, their agreement and shortest timescale.

    If the number of states was given, the figure shows the timescales of the search instead.

    Parameters
    ----------
    result : Choice
        A model's ``choice``.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib Axes
    """
    ax = single(ax)
    ax.set_title(result.headline)
    return _levels(result, ax) if result.levels and result.shortest else _search_timescales(result, ax)


def _levels(result: Choice, ax: Axes) -> Axes:
    (sizes, agreements, fastest), step = np.transpose(result.levels), result.timestep_ps
    lasts, limit = fastest > result.shortest, format_time(result.shortest or 0, step)
    ax.plot(sizes, 100 * agreements, color="0.8", zorder=1)
    ax.plot(sizes[lasts], 100 * agreements[lasts], "C0o", label=f"shortest timescale (shown) above {limit}")
    ax.plot(
        sizes[~lasts],
        100 * agreements[~lasts],
        "C0o",
        markerfacecolor="white",
        label="too fast" if not lasts.all() else None,
    )
    ax.axhline(100 * AGREED, color="k", linestyle="--", linewidth=1, label=f"agreement required: {AGREED:.0%}")
    for n, agreement, time in result.levels:
        text = f"{format_agreement(agreement)}\n{format_time(time, step).removesuffix(' frames')}"
        ax.annotate(text, (n, 100 * agreement), (0, 5), textcoords="offset points", ha="center", fontsize="x-small")
    if result.n_states > 1:
        ax.axvspan(result.n_states - 0.4, result.n_states + 0.4, color="C2", alpha=0.15, linewidth=0)
    ax.set(
        xticks=sizes, xlabel="states", ylabel="agreement on unseen runs (%)", ylim=(-4, 115), yticks=range(0, 101, 20)
    )
    ax.set_xlim(1.4, sizes[-1] + 0.6)
    ax.legend(frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    return ax


def _search_timescales(result: Choice, ax: Axes) -> Axes:
    factor, unit = display_unit(result.timestep_ps, result.lagtime)
    lags = np.array(result.lagtimes) * factor
    for process, times in enumerate(np.transpose(result.timescales) * factor):
        colour = f"C{process}" if process < result.n_states - 1 else "0.7"
        ax.plot(lags, np.where(times > lags / 2, times, np.nan), color=colour, marker="o", markersize=3)
    ax.set(xscale="log", yscale="log", xlabel=f"lag ({unit})", ylabel=f"timescale ({unit})")
    ax.fill_between(lags, lags[0] / 3, lags, color="0.5", alpha=0.25, linewidth=0)
    ax.axvline(result.lagtime * factor, color="k", linestyle="--", linewidth=1)
    ax.set_ylim(bottom=lags[0] / 3)
    log_ticks(ax)
    return ax


def hierarchy(model: VAMPNetModel, ax: Axes | None = None) -> Axes:
    """Draw how the states of ``model.coarse(2)`` split, level by level, into the model's own.

    Parameters
    ----------
    model : VAMPNetModel
        The trained model.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib Axes
    """
    ax, n = single(ax), model.n_states
    levels = [model.coarse(size) for size in range(2, max(n, 2) + 1)]
    # For each level, the union that each of the model's states belongs to.
    groups = [(model.network.states.T @ level.network.states).argmax(axis=1) for level in levels]
    places, colours = np.argsort(np.lexsort(groups[::-1])), state_colours(n)
    centres = [np.bincount(each, places) / np.bincount(each) for each in groups]
    for row, level in enumerate(levels):
        for state, (x, share) in enumerate(zip(centres[row], level.stationary_distribution, strict=True)):
            members = np.flatnonzero(groups[row] == state)
            if row:
                ax.plot([centres[row - 1][groups[row - 1][members[0]]], x], [row - 1, row], color="0.6", zorder=1)
            label = literal(level.state_names.label(state))
            box = {
                "boxstyle": "round",
                "facecolor": "white",
                "edgecolor": colours[members[0]] if len(members) == 1 else "0.6",
                "linewidth": 2,
            }
            ax.text(
                x,
                row,
                f"{label}\n{100 * share:.3g}%" if share > 1e-3 else f"{label}\n<0.1%",
                ha="center",
                va="center",
                fontsize="small",
                bbox=box,
            )
    labels = [f"{level.n_states} states" for level in levels]
    if not model.is_biased:
        fastest = (format_time(level.timescales()[-1], model.timestep_ps) for level in levels)
        labels = [f"{label}\ndown to {time}" for label, time in zip(labels, fastest, strict=True)]
    ax.set(xlim=(-0.6, n - 0.4), ylim=(len(levels) - 0.5, -0.5), xticks=[])
    ax.set_yticks(range(len(levels)), labels)
    ax.tick_params(left=False)
    ax.spines[:].set_visible(False)
    return ax
