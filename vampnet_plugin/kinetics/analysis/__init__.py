"""Answers from a kinetic model: passage times, binding, restarts, and what the states are."""

from vampnet_plugin.kinetics.analysis.kinetics import Kinetics

__all__ = ["Kinetics"]
