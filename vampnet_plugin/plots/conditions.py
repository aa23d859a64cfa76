"""Figures that compare conditions."""

from itertools import permutations

import numpy as np

from vampnet_plugin.plots.layout import Axes, log_ticks, single, state_labels
from vampnet_plugin.studies.conditions_result import QUANTITIES, Conditions
from vampnet_plugin.support.units import display_unit

_MARKERS = "osD^vPX"


def conditions(result: Conditions, ax: Axes | None = None, *, quantity: str = "stationary_distribution") -> Axes:
    """Draw a quantity for each condition, with its 95 % intervals.

    Parameters
    ----------
    result : Conditions
        From ``vp.compare_conditions``.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.
    quantity : {"stationary_distribution", "free_energies", "mfpt"}
        Free energies are drawn as differences from the first condition.

    Returns
    -------
    matplotlib Axes
    """
    if quantity not in QUANTITIES:
        raise ValueError(f"quantity must be one of {', '.join(QUANTITIES)}, got {quantity!r}.")
    ax, names, n = single(ax), list(result.conditions), result.model.n_states
    pairs, (factor, unit) = (
        list(permutations(range(n), 2)),
        display_unit(result.model.timestep_ps, 100 * result.model.lagtime),
    )
    labels = state_labels(result.model.state_names.given, n)
    ticks = [f"{labels[i]}→{labels[j]}" for i, j in pairs] if quantity == "mfpt" else labels
    shown = names[quantity == "free_energies" :]
    for index, name in enumerate(shown):
        bootstrap, unvisited = result.conditions[name], result.unvisited[name]
        if quantity == "mfpt":
            rates = [result.rates(name, *pair) for pair in pairs]
            centre, low, high = factor * np.transpose(
                [[np.nan] * 3 if r.source[0] in unvisited else [r.mfpt, *r.interval()] for r in rates]
            )
        elif quantity == "free_energies":
            centre, low, high = result.difference(quantity, name)
        else:
            centre, low, high = 100 * np.array([bootstrap.prior.stationary_distribution, *bootstrap.interval(quantity)])
        places, number = np.arange(len(ticks)) + 0.5 * (index + 0.5) / len(shown) - 0.25, names.index(name)
        is_open, colour = np.isinf(high), f"C{number}"
        ax.vlines(places, low, np.where(is_open, 4 * low, high), color=colour, linewidth=1.5)
        ax.plot(places[is_open], 4 * low[is_open], "^", color=colour, fillstyle="none")
        ax.plot(
            places,
            np.where(is_open, np.nan, centre),
            _MARKERS[number % len(_MARKERS)],
            color=colour,
            label=str(name).replace("$", r"\$"),
        )
        for state in unvisited if quantity != "mfpt" else ():
            ax.text(
                places[state],
                0.08,
                "never visited",
                color=colour,
                rotation=90,
                ha="center",
                transform=ax.get_xaxis_transform(),
            )
    ax.set_xticks(range(len(ticks)), ticks, rotation=90 if len(ticks) > 8 else 0)
    if quantity == "mfpt":
        ax.set(xlabel="passage", ylabel=f"mean first-passage time ({unit})", yscale="log")
    else:
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.set(xlabel="state", ylabel="population (%)" if quantity == QUANTITIES[0] else "change in free energy (kT)")
    ax.set_xlim(-0.5, len(ticks) - 0.5)
    # Within the axes, the markers of the legend would look like data.
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    log_ticks(ax)
    return ax
