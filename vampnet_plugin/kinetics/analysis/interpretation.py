"""What the states are: their mean features, what tells them apart, typical frames, and how they nest."""

from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.checks import per_frame
from vampnet_plugin.data.frames import Frames, spans
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.display import Record, ShownAsTable, TextTable
from vampnet_plugin.exceptions import whole_number
from vampnet_plugin.kinetics.estimation.estimates import Estimates
from vampnet_plugin.kinetics.estimation.moments import CHUNK_PAIRS

SMALLEST_MEMBERSHIP = 1e-30
CORE_SHARE = 0.95  # of a state's largest membership


def _weighted(kinetics: Estimates, rows: slice) -> Array:
    memberships = kinetics.rows[rows].astype(np.float64)
    return memberships if kinetics.weights is None else memberships * kinetics.weights[rows, None]


def state_means(kinetics: Estimates, values: Any = None) -> Array:
    """Return the membership-weighted mean of per-frame ``values`` in each state; by default of the features."""
    shape: tuple[int, ...] = (kinetics.data.n_features,)
    frames = Frames(kinetics.data)
    if values is not None:
        joined = per_frame(values, kinetics.data.lengths, "values")
        frames, shape = Frames([joined.reshape(len(joined), -1)]), joined.shape[1:]
    sums, totals = np.zeros(1), np.zeros(1)
    for rows in frames.chunks():
        weighted = _weighted(kinetics, rows)
        sums, totals = sums + weighted.T @ frames[rows], totals + weighted.sum(axis=0)
    return (sums / totals[:, None]).reshape(len(totals), *shape)


@dataclass(frozen=True, repr=False)
class FeatureRanking(ShownAsTable):
    """Pearson correlations of each feature with each state's membership and each slow eigenfunction."""

    names: list[str]
    states: Array
    processes: Array
    top: int

    def _best(self, correlations: Array) -> list[tuple[str, float]]:
        order = np.argsort(-np.abs(correlations), kind="stable")[: self.top]
        return [(self.names[index], float(correlations[index])) for index in order]

    def for_state(self, state: int) -> list[tuple[str, float]]:
        """Return the features that best tell a state from the rest; positive means larger in the state."""
        return self._best(self.states[state])

    def for_process(self, process: int) -> list[tuple[str, float]]:
        """Return the features that best follow a slow process; 0 is the slowest."""
        return self._best(self.processes[process])

    def by_residue(self, data: Trajectories) -> tuple[list[str], Array]:
        """Return the residues behind the features, and each one's largest absolute correlation with each state."""
        featurizer = data.provenance.featurizer
        if featurizer is None or all(block.kind == "function" for block in featurizer.blocks):
            raise ValueError("Residues need data that vp.load made from MD files, with built-in features.")
        labels, residues, columns = featurizer.residues()
        strengths = np.zeros((len(labels), len(self.states)))
        np.maximum.at(strengths, residues, np.abs(self.states.T)[columns])
        return labels, strengths.T

    def records(self) -> list[Record]:
        """Return one row for each of the best features of each state and process."""
        ranked = [(f"state {index}", self.for_state(index)) for index in range(len(self.states))]
        ranked += [(f"timescale {index + 1}", self.for_process(index)) for index in range(len(self.processes))]
        return [{"of": label, "feature": name, "correlation": value} for label, best in ranked for name, value in best]

    def table(self) -> TextTable:
        """Tabulate the best features of each state and process."""
        rows = [
            [label, ", ".join("{feature} ({correlation:+.2f})".format(**each) for each in best)]
            for label, best in groupby(self.records(), itemgetter("of"))
        ]
        return TextTable("Features that tell states and processes apart", ["", "feature (correlation)"], rows)


def rank_features(kinetics: Estimates, eigenvectors: Array, top: int) -> FeatureRanking:
    """Correlate all features with the memberships and with the eigenfunctions of these coefficients."""
    frames, n = Frames(kinetics.data), len(eigenvectors)
    origin, largest = frames[0:1], 1.0 if kinetics.weights is None else kinetics.weights.max()
    cross, squares, overlap = np.zeros((n, frames.n_features)), np.zeros(frames.n_features), np.zeros((n, n))
    for rows in frames.chunks():
        weighted, shifted = _weighted(kinetics, rows) / largest, frames[rows] - origin
        shares = weighted.astype(shifted.dtype)  # a ranking needs no more precision than the features have
        cross += shares.T @ shifted
        squares += shares.sum(axis=1) @ np.square(shifted, out=shifted)
        overlap += weighted.T @ kinetics.rows[rows]
    total = overlap.sum()
    populations, means = overlap.sum(axis=1) / total, cross.sum(axis=0) / total
    functions = np.hstack([np.eye(n), eigenvectors.real])
    covariances = functions.T @ (cross / total - np.outer(populations, means))
    spreads = np.diag(functions.T @ (overlap / total - np.outer(populations, populations)) @ functions)
    correlations = covariances / np.sqrt(np.maximum(np.outer(spreads, squares / total - means**2), 1e-300))
    return FeatureRanking(kinetics.data.feature_names, correlations[:n], correlations[n:], whole_number("top", top))


def representative_frames(kinetics: Estimates, n_frames: int, seed: int | None) -> list[Array]:
    """For each state, return ``(trajectory, frame)`` rows drawn from the frames that belong to it most clearly."""
    whole_number("n_frames", n_frames)
    rng, frames = np.random.default_rng(seed), Frames(kinetics.data)
    pieces = list(spans(len(frames), CHUNK_PAIRS))
    peaks = np.max([kinetics.rows[rows].max(axis=0) for rows in pieces], axis=0)
    samples = []
    for state, peak in enumerate(peaks):
        # Core frames in random order, then the others by falling membership.
        keys = np.concatenate([kinetics.rows[rows][:, state] for rows in pieces]).astype(np.float64)
        is_core = keys >= CORE_SHARE * peak
        keys[is_core] = 2 + rng.random(is_core.sum())
        best = np.argpartition(-keys, min(n_frames, len(keys)) - 1)[:n_frames]
        samples.append(np.array([frames.locate(index) for index in best[np.argsort(-keys[best])]]))
    return samples


def state_splits(coarse: Estimates, fine: Estimates) -> Array:
    """Return the shares of all frames that are in each state of ``coarse`` (rows) and of ``fine`` (columns)."""
    joint = np.sum([_weighted(coarse, rows).T @ fine.rows[rows] for rows in spans(len(fine.rows), CHUNK_PAIRS)], axis=0)
    return np.asarray(joint / joint.sum())


def log_odds(memberships: Array, rare_states: list[list[int]]) -> Array:
    """For each process, return the logarithm of the membership in its rarer side over that in the other.

    Eigenfunctions are all but constant within a state. These coordinates keep changing there.
    """
    is_rare = sides(rare_states, memberships.shape[1])
    floored = np.maximum(memberships.astype(np.float64), SMALLEST_MEMBERSHIP)
    return np.asarray(
        np.log(floored @ is_rare + SMALLEST_MEMBERSHIP) - np.log(floored @ ~is_rare + SMALLEST_MEMBERSHIP)
    )


def sides(rare_states: list[list[int]], n_states: int) -> Array:
    """Say whether each state, by row, is on the rarer side of each process."""
    return np.array([[state in states for states in rare_states] for state in range(n_states)], dtype=bool)
