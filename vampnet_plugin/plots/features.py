"""The states in physical terms: the distributions of the features that tell them apart."""

from typing import Any

import numpy as np

from vampnet_plugin.data.physical import Quantity, quantities_of
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.analysis.interpretation import FeatureRanking
from vampnet_plugin.plots.layout import legend_beside, literal, panels, state_colours

N_BINS = 50
MOST_PANELS = 8


def telling_quantities(kinetics: Kinetics, ranking: FeatureRanking, most: int = MOST_PANELS) -> list[Quantity]:
    """Return the quantities that best tell the states apart. Each state takes its best in turn, up to two."""
    by_state = np.argsort(-np.abs(ranking.states), axis=1, kind="stable")
    return quantities_of(kinetics.data, by_state[:, : 2 * most].T.ravel().tolist(), min(most, 2 * kinetics.n_states))


def feature_distributions(kinetics: Kinetics, ax: Any = None, *, quantities: list[Quantity] | None = None) -> Any:
    """Draw how the features that tell the states apart are distributed within each state.

    Contacts are shown as distances, and the cosine and sine of an angle as that angle.

    Parameters
    ----------
    kinetics : Kinetics
        From ``model.kinetics(data)``.
    ax : array of matplotlib Axes, optional
        One for each panel, of which there are up to eight. The default is a new figure.
    quantities : list, optional
        The quantities, if they have been chosen already.

    Returns
    -------
    array of matplotlib Axes
    """
    quantities = quantities or telling_quantities(kinetics, kinetics.important_features())
    axes = panels(ax, len(quantities))
    weights = kinetics.observations.relative_weights(slice(None))
    members = [kinetics.estimation.states == state for state in range(kinetics.n_states)]
    for panel, quantity in zip(axes, quantities, strict=True):
        edges = np.histogram_bin_edges(quantity.values, N_BINS)
        for state, (frames, colour) in enumerate(zip(members, state_colours(kinetics.n_states), strict=True)):
            counts = np.histogram(quantity.values[frames], edges, weights=weights[frames])[0]
            heights = counts / max(counts.max(), 1e-300)
            panel.stairs(heights, edges, fill=True, color=colour, alpha=0.2)
            panel.stairs(heights, edges, color=colour, label=literal(kinetics.state_names.title(state)))
        panel.set(yticks=[], ylim=(0, 1.05))
        panel.set_xlabel(literal(quantity.label), fontsize="small")
    axes[0].set_ylabel("frames, scaled to the peak")
    legend_beside(axes)
    return axes
