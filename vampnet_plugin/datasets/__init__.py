"""Example systems that need no download."""

from vampnet_plugin.datasets.alanine import AlanineDipeptide, alanine_dipeptide
from vampnet_plugin.datasets.brownian import double_well, double_well_potential, folding_model, folding_potential

__all__ = [
    "AlanineDipeptide",
    "alanine_dipeptide",
    "double_well",
    "double_well_potential",
    "folding_model",
    "folding_potential",
]
