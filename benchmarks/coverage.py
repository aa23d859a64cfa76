"""How often the 95 % intervals hold the truth, and how often the Chapman-Kolmogorov test rejects Markovian data."""

import numpy as np
from scipy.stats import norm

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from benchmarks.harness import in_parallel
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.kinetics.analysis import Kinetics


def double_well_truth():
    """From the Euler step's own transition kernel on a fine grid."""
    x = np.linspace(-4.5, 4.5, 1200)
    kernel = norm.pdf(x, (x - 0.01 * (4 * x**3 - 12 * x + 2))[:, None], np.sqrt(0.2))
    return -1 / np.log(np.sort(np.abs(np.linalg.eigvals(kernel / kernel.sum(axis=1, keepdims=True))))[-2])


# name: transition matrix, frames per trajectory, trajectories
CHAINS = {
    "three states": (kt.chain([[0, 0.01, 0], [0.02, 0, 0.02], [0, 0.05, 0]]), 30_000, 1),
    "1,500 trajectories of 20 frames": (kt.chain([[0, 0.01, 0], [0.02, 0, 0.02], [0, 0.05, 0]]), 20, 1500),
    "about four events": (kt.chain([[0, 0.00015], [0.01, 0]]), 600, 50),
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


def coverage(section):
    truths = {"double well": double_well_truth()} | {
        name: kt.Case([], [], c[0]).timescales[0] for name, c in CHAINS.items()
    }
    rows = []
    for name, slowest in truths.items():
        runs = np.array(in_parallel(_run, [(name, seed, slowest) for seed in section.seeds(100)]), dtype=float)
        counts = ["" if np.isnan(count) else int(count) for count in runs.sum(axis=0)]
        rows.append([name, len(runs), counts[0], *counts[2:], counts[1]])
    section.table(["system", "data sets", "slowest timescale", "population", "K[0, 1]", "CK test fails"], rows)


def _memory_run(slow, seed):
    data = kt.lingering(seed, slow)
    model = vp.VAMPNet(3, 5, seed=seed).fit_fetch(data)
    truth, (low, high) = np.array([slow or 30, 30]), model.bootstrap(data).interval()
    covered = (low <= truth) & (truth <= high)
    return [covered[0], covered.all(), *model.confirmed, low[0], high[0], model.held_out_timescales[0]]


def memory(section):
    rows = []
    for label, slow in (("none", None), ("300 frames", 300)):
        runs = np.array(in_parallel(_memory_run, [(slow, seed) for seed in section.seeds(50, first=1000)]), dtype=float)
        low, high, unseen = np.median(runs[:, 4:], axis=0)
        rows.append(
            [label, len(runs), *runs[:, :4].sum(axis=0).astype(int), f"{low:.0f} to {high:.0f}", f"{unseen:.0f}"]
        )
    header = ["slow process", "data sets", "slowest held", "both held", "slowest confirmed", "second confirmed"]
    section.table([*header, "median interval, slowest", "median held-out timescale"], rows)


# name: the logarithms of the weights of (trajectories, frames)
WEIGHTS = {
    "per trajectory, log-normal with σ = 2": lambda rng, shape: np.repeat(rng.normal(0, 2, (shape[0], 1)), shape[1], 1),
    "per frame, log-normal with σ = 1.5": lambda rng, shape: rng.normal(0, 1.5, shape),
    "3 of 50 trajectories weigh 100 times more": lambda rng, shape: np.log(100) * (np.indices(shape)[0] < 3),
}


def weighted_run(name, seed):
    """Whether the intervals of the slowest timescale and of a population hold, with the true states as memberships."""
    rng, matrix = np.random.default_rng(seed), CHAINS["three states"][0]
    states = kt.simulate(matrix, 2000, 50, rng)
    memberships, weights = list(np.eye(3)[states]), np.exp(WEIGHTS[name](rng, states.shape))
    kinetics = Kinetics(np.concatenate(memberships), Trajectories(memberships), 1, weights=weights)
    result = kinetics.resample(seed=seed)
    return [
        _covers(np.array(result.interval())[:, 0], kt.Case([], [], matrix).timescales[0]),
        _covers(np.array(result.interval("stationary_distribution"))[:, 0], kt.stationary(matrix)[0]),
    ]


def uneven_weights(section):
    rows = []
    for name in WEIGHTS:
        runs = np.array(in_parallel(weighted_run, [(name, seed) for seed in section.seeds(200)]))
        rows.append([name, len(runs), *runs.sum(axis=0)])
    section.table(["weights", "data sets", "slowest timescale", "population"], rows)
