"""Figures. Each function takes ``ax=`` and returns it; those with several panels take and return an array."""

from vampnet_plugin.plots.conditions import conditions
from vampnet_plugin.plots.kinetics import ck_test, implied_timescales, network, timescales, training
from vampnet_plugin.plots.molecule import residues, structures
from vampnet_plugin.plots.selection import choice, comparison, hierarchy, scan, success_rates
from vampnet_plugin.plots.states import (
    contact_maps,
    free_energy,
    memberships,
    splits,
    state_map,
    state_scatter,
    timeline,
)

__all__ = [
    "choice",
    "ck_test",
    "comparison",
    "conditions",
    "contact_maps",
    "free_energy",
    "hierarchy",
    "implied_timescales",
    "memberships",
    "network",
    "residues",
    "scan",
    "splits",
    "state_map",
    "state_scatter",
    "structures",
    "success_rates",
    "timeline",
    "timescales",
    "training",
]
