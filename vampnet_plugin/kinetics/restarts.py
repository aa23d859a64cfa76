"""Where new runs would narrow the slowest timescale most."""

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.exceptions import whole_number
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.koopman import KoopmanModel
from vampnet_plugin.kinetics.rates import crisp_matrix

OCCUPANCY_POINTS = 20


def allocation(model: KoopmanModel, n_runs: int, run_length: int) -> Array:
    """How many runs to start in each state.

    With the left and right eigenvectors ``l`` and ``r`` of the slowest process, its eigenvalue has the variance
    ``sum(l_i^2 v_i / N_i)``, where state ``i`` holds ``N_i`` frames and ``v_i`` is the variance of ``r`` one step after
    it (Hinrichs and Pande, J. Chem. Phys. 126, 244101, 2007). Each run starts where the frames that it can be
    expected to add lower that sum most. One more step from each state, to anywhere, stands for what is still unseen.
    """
    matrix, n = np.maximum(crisp_matrix(model), 0), model.n_states
    matrix += np.eye(n) * (matrix.sum(axis=1) < 1e-9)
    matrix /= matrix.sum(axis=1, keepdims=True)
    values, vectors = np.linalg.eig(matrix)
    slowest = np.argsort(-np.abs(values), kind="stable")[1]
    right, left = vectors[:, slowest], np.linalg.pinv(vectors)[slowest]
    frames = np.maximum(model.plain.moments.overlap.sum(axis=1) * model.moments.n_pairs, 1)
    hedged = matrix + 1 / (n * frames[:, None])
    variances = np.abs(left) ** 2 * (hedged * np.abs(right - (matrix @ right)[:, None]) ** 2).sum(axis=1)
    times = np.linspace(0, run_length, OCCUPANCY_POINTS).astype(int)
    added = run_length * np.mean([np.linalg.matrix_power(matrix, int(time)) for time in times], axis=0)
    counts = np.zeros(n, dtype=int)
    for _ in range(n_runs):
        counts[np.argmin((variances / (frames + counts @ added + added)).sum(axis=1))] += 1
    return counts


def restart_frames(kinetics: Kinetics, n_frames: int, run_length: int | None, seed: int | None) -> Array:
    """``(trajectory, frame)`` rows, spread over each state so that the runs start in local equilibrium."""
    kinetics.require_dynamics()
    model, rng, frames = kinetics.koopman(), np.random.default_rng(seed), Frames(kinetics.data)
    length = int(np.median(kinetics.data.lengths)) if run_length is None else run_length
    states, chosen = np.concatenate(kinetics.dtrajs()), []
    for state, count in enumerate(allocation(model, whole_number("n_frames", n_frames), length)):
        members = np.flatnonzero(states == state)
        members = members if len(members) else np.array([kinetics.rows[0 : len(states)][:, state].argmax()])
        chosen += members[((np.arange(count) + rng.random(count)) * len(members) / max(count, 1)).astype(int)].tolist()
    return np.array([frames.locate(index) for index in chosen])
