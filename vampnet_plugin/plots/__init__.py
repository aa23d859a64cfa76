"""Figures. Each function takes ``ax=`` and returns it; those with several panels take and return an array."""

from vampnet_plugin.plots.kinetics import ck_test, implied_timescales, network, timescales, training
from vampnet_plugin.plots.selection import comparison, scan, success_rates
from vampnet_plugin.plots.states import contact_maps, free_energy, memberships, splits, state_map

__all__ = [
    "ck_test",
    "comparison",
    "contact_maps",
    "free_energy",
    "implied_timescales",
    "memberships",
    "network",
    "scan",
    "splits",
    "state_map",
    "success_rates",
    "timescales",
    "training",
]
