"""Where new runs would narrow the slowest timescale most."""

from typing import TYPE_CHECKING

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.exceptions import whole_number

if TYPE_CHECKING:
    from vampnet_plugin.kinetics.analysis.kinetics import Kinetics

OCCUPANCY_POINTS = 20


def allocation(rates: Array, frames: Array, n_runs: int, run_length: int) -> Array:
    """Return how many runs to start in each state, given the rate matrix and the ``frames`` that each state holds.

    With the left and right eigenvectors ``l`` and ``r`` of the slowest process, its eigenvalue has the variance
    ``sum(l_i^2 v_i / N_i)``, where state ``i`` holds ``N_i`` frames and ``v_i`` is the variance of ``r`` one step after
    it (Hinrichs and Pande, J. Chem. Phys. 126, 244101, 2007). Each run starts where the frames that it can be
    expected to add lower that sum most. One more step from each state, to anywhere, stands for what is still unseen.
    """
    n = len(rates)
    matrix = np.eye(n) + rates
    values, vectors = np.linalg.eig(matrix)
    slowest = np.argsort(-np.abs(values), kind="stable")[1]
    right, left = vectors[:, slowest], np.linalg.pinv(vectors)[slowest]
    hedged = matrix + 1 / (n * frames[:, None])
    variances = np.abs(left) ** 2 * (hedged * np.abs(right - (matrix @ right)[:, None]) ** 2).sum(axis=1)
    times = np.linspace(0, run_length, OCCUPANCY_POINTS).astype(int)
    added = run_length * np.mean([np.linalg.matrix_power(matrix, int(time)) for time in times], axis=0)
    counts = np.zeros(n, dtype=int)
    for _ in range(n_runs):
        counts[np.argmin((variances / (frames + counts @ added + added)).sum(axis=1))] += 1
    return counts


def restart_frames(kinetics: "Kinetics", n_frames: int, run_length: int | None, seed: int | None) -> Array:
    """Return ``(trajectory, frame)`` rows, spread over each state so that the runs start in local equilibrium."""
    rates, rng, frames = kinetics.rate_matrix(), np.random.default_rng(seed), Frames(kinetics.data)
    length = int(np.median(kinetics.data.lengths)) if run_length is None else run_length
    states, chosen = np.concatenate(kinetics.dtrajs()), []
    sizes = np.maximum(kinetics.sampled.overlap.sum(axis=1) * kinetics.sampled.n_pairs, 1)
    for state, count in enumerate(allocation(rates, sizes, whole_number("n_frames", n_frames), length)):
        members = np.flatnonzero(states == state)
        members = members if len(members) else np.array([kinetics.rows[0 : len(states)][:, state].argmax()])
        chosen += members[((np.arange(count) + rng.random(count)) * len(members) / max(count, 1)).astype(int)].tolist()
    return np.array([frames.locate(index) for index in chosen])
