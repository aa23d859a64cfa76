"""How often the 95 % intervals hold the truth, and how often the Chapman-Kolmogorov test rejects Markovian data."""

import numpy as np
from scipy.stats import norm

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from benchmarks.harness import in_parallel, table


def double_well_truth():
    """From the Euler step's own transition kernel on a fine grid."""
    x = np.linspace(-4.5, 4.5, 1200)
    kernel = norm.pdf(x, (x - 0.01 * (4 * x**3 - 12 * x + 2))[:, None], np.sqrt(0.2))
    return -1 / np.log(np.sort(np.abs(np.linalg.eigvals(kernel / kernel.sum(axis=1, keepdims=True))))[-2])


# name: transition matrix, frames per trajectory, trajectories
CHAINS = {
    "three states": (kt.chain([[0, 0.01, 0], [0.02, 0, 0.02], [0, 0.05, 0]]), 30_000, 1),
    "1,500 trajectories of 20 frames": (kt.chain([[0, 0.01, 0], [0.02, 0, 0.02], [0, 0.05, 0]]), 20, 1500),
    "about ten events": (kt.chain([[0, 0.0004], [0.002, 0]]), 30_000, 1),
}


def _covers(bounds, truth):
    return bounds[0] <= truth <= bounds[1]


def _run(name, seed, slowest):
    rng = np.random.default_rng(seed)
    if name == "double well":
        data, n_states, matrix = vp.datasets.double_well(30_000, seed), 3, None
    else:
        matrix, n_frames, n_trajectories = CHAINS[name]
        data, n_states = list(kt.blobs(kt.simulate(matrix, n_frames, n_trajectories, rng), rng)), len(matrix)
    kinetics = vp.VAMPNet(n_states, 1, seed=seed).fit_fetch(data).kinetics(data)
    result = kinetics.bootstrap(seed=seed)
    found = [_covers(np.array(result.interval())[:, 0], slowest), not kinetics.ck_test().passed]
    if matrix is None:
        return [*found, np.nan, np.nan]
    return [
        *found,
        _covers(np.array(result.interval("stationary_distribution"))[:, 0], kt.stationary(matrix)[0]),
        _covers(np.array(result.interval("koopman_matrix"))[:, 0, 1], matrix[0, 1]),
    ]


def coverage(scale):
    truths = {"double well": double_well_truth()} | {
        name: kt.Case([], [], c[0]).timescales[0] for name, c in CHAINS.items()
    }
    rows = []
    for name, slowest in truths.items():
        runs = np.array(in_parallel(_run, [(name, seed, slowest) for seed in range(scale(100))]), dtype=float)
        counts = ["" if np.isnan(count) else int(count) for count in runs.sum(axis=0)]
        rows.append([name, len(runs), counts[0], *counts[2:], counts[1]])
    table(["system", "data sets", "slowest timescale", "population", "K[0, 1]", "CK test fails"], rows)
