"""Counting how often the data shows each slow process."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, gammaincinv

from vampnet_plugin.arrays import Array, Rows
from vampnet_plugin.data.frames import spans
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.kinetics.koopman import KoopmanModel
from vampnet_plugin.kinetics.moments import CHUNK_PAIRS

FEW_EVENTS = 10
CORE = 0.25  # a side counts as reached within this share of the way from it, so recrossings do not count


class Events(NamedTuple):
    """For each process, the entries into and exits from its rarer side, and the states on that side."""

    entries: list[int]
    exits: list[int]
    rare_states: list[list[int]]

    @property
    def counts(self) -> list[int]:
        """The number of round trips that each process rests on."""
        return [min(pair) for pair in zip(self.entries, self.exits, strict=True)]


def _progress_coordinates(model: KoopmanModel) -> tuple[Array, list[list[int]]]:
    """Coefficients for which ``memberships @ c`` is about 0 on a process's common side and 1 on its rare side."""
    overlap = model.moments.overlap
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


def count_events(model: KoopmanModel, memberships: Rows, pairs: Pairs) -> Events:
    """Count the passages between the two sides of each eigenfunction, within trajectories."""
    coefficients, rare_states = _progress_coordinates(model)
    n_processes = coefficients.shape[1]
    entries, exits = np.zeros((2, n_processes), dtype=int)
    last = np.full(n_processes, -4)
    for rows in spans(len(memberships), CHUNK_PAIRS):
        trajectory = np.searchsorted(pairs.frame_offsets, np.arange(rows.start, rows.stop), side="right")
        for process, progress in enumerate(coefficients.T @ memberships[rows].T):
            in_core = np.abs(progress - 0.5) > 0.5 - CORE
            # Codes in different trajectories are at least three apart, so a step of one is a passage.
            codes = np.concatenate([last[process : process + 1], (4 * trajectory + (progress > 0.5))[in_core]])
            steps = np.diff(codes)
            entries[process] += np.count_nonzero(steps == 1)
            exits[process] += np.count_nonzero(steps == -1)
            last[process] = codes[-1]
    return Events(entries.tolist(), exits.tolist(), rare_states)


def lower_bounds(model: KoopmanModel, events: Events) -> Array:
    """For each process, whether the data never shows it both ways, so that it may be slower by any amount."""
    return np.asarray((model.is_resolved & (np.array(events.counts) == 0)) | model.plain.never_decays)


def _is_few(model: KoopmanModel, events: Events) -> Array:
    return np.asarray(model.is_resolved & (np.array(events.counts) < FEW_EVENTS))


def counting_interval(model: KoopmanModel, events: Events, confidence: float) -> tuple[Array, Array]:
    """What the number of passages alone leaves open about each timescale; nothing where there are many.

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
    """Rows of populations: the estimate, and the extremes that each process with few passages leaves open.

    The odds of a side are a ratio of two mean waiting times, which has Fisher's F distribution.
    """
    rows = [model.stationary_distribution]
    for process in np.flatnonzero(_is_few(model, events)):
        entries, exits = (max(1, counts[process]) for counts in (events.entries, events.exits))
        is_rare = np.isin(np.arange(model.n_states), events.rare_states[process])
        factors = fdtri(2 * entries, 2 * exits, [(1 - confidence) / 2, (1 + confidence) / 2])
        rows += [rows[0] * np.where(is_rare, factor, 1) for factor in factors]
    return np.asarray(rows / np.sum(rows, axis=1, keepdims=True))
