"""Counting how often the data shows each slow process."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, gammaincinv

from vampnet_plugin.arrays import Array, Indices, Rows
from vampnet_plugin.data.frames import spans
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel, implied_timescales
from vampnet_plugin.kinetics.estimation.moments import CHUNK_PAIRS
from vampnet_plugin.kinetics.estimation.visits import BRIEF_RUNS, CORE, Visits, rough_lifetimes

FEW_EVENTS = 10


class Events(NamedTuple):
    """For each process, the entries into and exits from its rarer side, and the states on that side."""

    entries: list[int]
    exits: list[int]
    rare_states: list[list[int]]

    @property
    def counts(self) -> list[int]:
        """The number of round trips that each process rests on."""
        return [min(pair) for pair in zip(self.entries, self.exits, strict=True)]

    def lumped(self, model: KoopmanModel, processes: Indices) -> "Events":
        """Return the events of some ``processes``, with the states of ``model``, the coarse model that keeps those."""
        entries, exits = (np.array(counts)[processes].tolist() for counts in (self.entries, self.exits))
        return Events(entries, exits, _progress_coordinates(model)[1])


def _progress_coordinates(model: KoopmanModel) -> tuple[Array, list[list[int]]]:
    """Return the ``c`` for which ``memberships @ c`` is about 0 on a process's common side and 1 on its rare one."""
    overlap = model.overlap
    populations = np.maximum(overlap.sum(axis=1), 1e-300)
    vectors = model.eigenvectors[:, 1:].real
    vectors = vectors - populations @ vectors
    centres = overlap @ vectors / populations[:, None]
    # The two levels that have the same variance and skewness as the states' mean values.
    variance = np.maximum(populations @ centres**2, 1e-300)
    middle = populations @ centres**3 / (2 * variance)
    half_gap = np.copysign(np.sqrt(middle**2 + variance), middle)
    is_rare = (centres - middle) / half_gap > 0
    return 0.5 + (vectors - middle) / (2 * half_gap), [np.flatnonzero(side).tolist() for side in is_rare.T]


def _crossings(progress: Array, offsets: Indices, timescale: float) -> tuple[int, int]:
    """Count how often ``progress`` goes from near 0 to near 1, and how often it goes back, without flicker."""
    sides = np.where(np.abs(progress - 0.5) > 0.5 - CORE, progress > 0.5, np.int8(-1))
    visits = Visits.of(sides, offsets).without_flicker(np.full(2, timescale), offsets)
    return visits.between([0], [1])[0], visits.between([1], [0])[0]


def count_events(model: KoopmanModel, memberships: Rows, offsets: Indices) -> Events:
    """Count the passages between the cores on the two sides of each eigenfunction.

    Short runs cannot cross an intermediate state that lasts about as long as they do. The way is then split at that
    state, and the leg that is taken least often counts. ``offsets`` are the frame numbers at which the trajectories
    start, followed by the number of frames.
    """
    coefficients, rare_states = _progress_coordinates(model)
    coordinates = np.empty((model.n_states - 1, len(memberships)), np.float32)
    for rows in spans(len(memberships), CHUNK_PAIRS):
        coordinates[:, rows] = coefficients.T @ memberships[rows].T
    is_lasting = rough_lifetimes(model) > BRIEF_RUNS * np.median(np.diff(offsets))
    centres = (model.overlap @ coefficients / np.maximum(model.overlap.sum(axis=1), 1e-300)[:, None])[is_lasting].T
    timescales = implied_timescales(model.eigenvalues[1:], model.lagtime)
    entries, exits = [], []
    for progress, places, timescale in zip(coordinates, centres, timescales, strict=True):
        stops = np.unique([0, 1, *places[np.abs(places - 0.5) < 0.5 - CORE]]).tolist()
        legs = [_crossings((progress - start) / (end - start), offsets, timescale) for start, end in pairwise(stops)]
        entries.append(min(forth for forth, _ in legs))
        exits.append(min(back for _, back in legs))
    return Events(entries, exits, rare_states)


def _is_few(model: KoopmanModel, events: Events) -> Array:
    return np.asarray(model.is_resolved & (np.array(events.counts) < FEW_EVENTS))


def counting_interval(model: KoopmanModel, events: Events, confidence: float) -> tuple[Array, Array]:
    """Return the interval that the count of passages alone gives each timescale. Many passages give none.

    Resampling a handful of waiting times understates their spread. A process relaxes at the sum of its two rates, to
    which the entries contribute the share ``p`` of the rarer side. So it is known as well as the mean of ``n``
    exponential times, with ``1 / n = p^2 / entries + (1 - p)^2 / exits``, and that mean has a gamma distribution.
    """
    shares = np.array([model.stationary_distribution[states].sum() for states in events.rare_states]).clip(0, 1)
    n = 1 / (shares**2 / np.maximum(events.entries, 1) + (1 - shares) ** 2 / np.maximum(events.exits, 1))
    is_few, tail = _is_few(model, events), (1 - confidence) / 2
    low, high = (model.timescales() * np.where(is_few, n / gammaincinv(n, q), 1) for q in (1 - tail, tail))
    return low, high


def counting_populations(model: KoopmanModel, events: Events, confidence: float) -> Array:
    """Return rows of populations: the estimate, and the extremes that processes of few passages leave open.

    The odds of a side are a ratio of two mean waiting times, which has Fisher's F distribution.
    """
    rows = [model.stationary_distribution]
    for process in np.flatnonzero(_is_few(model, events)):
        entries, exits = (max(1, counts[process]) for counts in (events.entries, events.exits))
        is_rare = np.isin(np.arange(model.n_states), events.rare_states[process])
        factors = fdtri(2 * entries, 2 * exits, [(1 - confidence) / 2, (1 + confidence) / 2])
        rows += [rows[0] * np.where(is_rare, factor, 1) for factor in factors]
    return np.asarray(rows / np.sum(rows, axis=1, keepdims=True))
