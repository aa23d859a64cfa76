"""How tables and warnings speak of a model's timescales and states."""

from collections.abc import Collection

import numpy as np

from vampnet_plugin.kinetics.model import KineticModel
from vampnet_plugin.support.exceptions import listing
from vampnet_plugin.support.units import format_time

CORRECTED = "The kinetics are corrected for the states' memory."


def counted(number: int, singular: str, plural: str = "") -> str:
    """Give a number with its noun, as in "1 entry" or "3 entries"."""
    if number == 1:
        return f"1 {singular}"
    return f"{number:,} {plural or singular + 's'}"


def named_states(states: Collection[int]) -> str:
    """Name one state or several, as in "states 1, 2"."""
    noun = "state" if len(states) == 1 else "states"
    return f"{noun} {listing(states)}"


def each_state(states: Collection[int]) -> str:
    """Name one state or several at the start of a sentence, so that a singular verb follows either way."""
    named = named_states(states)
    return named.capitalize() if len(states) == 1 else f"Each of {named}"


def timescale_text(model: KineticModel, process: int, timestep_ps: float | None) -> str:
    """Give a timescale, and say if it is only a lower bound or belongs to a complex pair of eigenvalues."""
    text = format_time(model.timescales()[process], timestep_ps)
    if model.lower_bounds[process]:
        text += ", a lower bound"
    if np.isfinite(model.periods[process]):
        text += ", one of a complex pair"
    return text


def complex_pair_notes(model: KineticModel, timestep_ps: float | None) -> list[str]:
    """Explain each complex pair of eigenvalues."""
    notes = []
    for first in np.flatnonzero(np.isfinite(model.periods))[::2]:
        period = format_time(model.periods[first], timestep_ps)
        notes.append(
            f"Timescales {first + 1} and {first + 2} belong to a complex pair of eigenvalues, which is one oscillation "
            f"with a period of {period}. At equilibrium, such a pair is two processes that the data cannot tell apart."
        )
    return notes
