"""How often the data shows each slow process."""

from typing import NamedTuple

import numpy as np

from vampnet_plugin.kinetics.counting import CLEAR, FEW_EVENTS, Visits
from vampnet_plugin.kinetics.model import KineticModel
from vampnet_plugin.support.arrays import Array, Indices


class Events(NamedTuple):
    """For each process, the entries into and exits from its rarer side, and the states on that side."""

    entries: list[int]
    exits: list[int]
    rare_states: list[list[int]]

    @property
    def counts(self) -> list[int]:
        """The number of round trips that each process rests on."""
        return [min(pair) for pair in zip(self.entries, self.exits, strict=True)]

    def are_few(self, model: KineticModel) -> Array:
        """Say for each process of ``model`` whether it is slower than the lag and rests on few events."""
        return np.asarray(model.is_resolved & (np.array(self.counts, dtype=int) < FEW_EVENTS))

    def are_one_way(self, model: KineticModel) -> Array:
        """Say for each process of ``model`` whether it is slower than the lag and never seen in both directions."""
        return np.asarray(model.is_resolved & (np.array(self.counts, dtype=int) == 0))

    def lumped(self, coarse: KineticModel, processes: Indices) -> "Events":
        """Return the events of some ``processes``, with the states of the ``coarse`` model that keeps those."""
        entries = [self.entries[process] for process in processes]
        exits = [self.exits[process] for process in processes]
        rare_states = [np.flatnonzero(progress > 0.5).tolist() for progress in coarse.progress().T]
        return Events(entries, exits, rare_states)


def _crossings(counts: Array, is_rare: Array) -> tuple[int, int]:
    """Return how many of the direct passages lead into a set of states, and how many lead out of it."""
    entries = counts[np.ix_(~is_rare, is_rare)].sum()
    exits = counts[np.ix_(is_rare, ~is_rare)].sum()
    return int(entries), int(exits)


def _rare_side(counts: Array, progress: Array, is_visited: Array) -> Array:
    """Return the states on the rarer side of a process.

    The border lies half-way. But if a state lies between the two sides and is seldom passed on one of its sides, that
    leg is what limits the process, and the border moves there.
    """
    is_passed = counts.sum(axis=0) + counts.sum(axis=1) > 0
    between = progress[(progress > 1 - CLEAR) & (progress < CLEAR) & is_passed]
    around = np.column_stack([_just_below(between), between])
    borders = np.append(0.5, around)
    visited = progress[is_visited]
    if len(visited) > 1:
        # A blurred state may be nowhere the most probable one, so each side must keep a state that runs do visit.
        borders = borders.clip(visited.min(), _just_below(visited.max()))
    sides: list[Array] = [progress > border for border in borders]
    return min(sides, key=lambda side: min(*_crossings(counts, side), FEW_EVENTS))


def _just_below(places: Array) -> Array:
    return np.asarray(np.nextafter(places, -np.inf))


def count_events(model: KineticModel, visits: Visits) -> Events:
    """Count the passages between the two sides of each process of ``model``."""
    counts = visits.n_passages()
    events = Events([], [], [])
    is_visited = np.isin(np.arange(visits.n_states), visits.states)
    for progress, is_resolved in zip(model.progress().T, model.is_resolved, strict=True):
        is_rare = _rare_side(counts, progress, is_visited) if is_resolved else progress > 0.5
        entries, exits = _crossings(counts, is_rare)
        events.entries.append(entries)
        events.exits.append(exits)
        events.rare_states.append(np.flatnonzero(is_rare).tolist())
    return events
