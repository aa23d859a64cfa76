"""Mechanisms, landscapes and waiting times against known answers, and the memory that a report needs."""

import resource
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse import coo_array, diags
from scipy.sparse.linalg import spsolve
from scipy.special import logsumexp

import vampnet_plugin as vp
from benchmarks import folding
from benchmarks import known_truth as kt
from benchmarks.harness import in_fresh_process, in_parallel

BETA = 1.67
# The height and the centre of each Gaussian (Metzner, Schütte and Vanden-Eijnden, J. Chem. Phys. 125, 084110, 2006).
HILLS = ((3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0))
SET_RADIUS = 0.3
WELL_SAMPLED = 100  # frames in a bin


def potential(x, y):
    hills = sum(height * np.exp(-((x - a) ** 2) - (y - b) ** 2) for height, a, b in HILLS)
    return hills + 0.2 * x**4 + 0.2 * (y - 1 / 3) ** 4


def three_holes(seed, n_runs=20, n_frames=12_000):
    """Runs of x, y and four features of noise."""
    rng = np.random.default_rng(seed)
    heights = np.array([hill[0] for hill in HILLS])
    centres = np.array([hill[1:] for hill in HILLS])
    position = np.column_stack([rng.choice([-1.0, 1.0], n_runs), np.zeros(n_runs)])
    frames = rng.normal(size=(n_runs, n_frames, 6))
    step = 0.005
    for frame in range(n_frames):
        for kick in np.sqrt(2 * step / BETA) * rng.normal(size=(10, n_runs, 2)):
            offsets = position[:, None] - centres
            hills = heights * np.exp(-(offsets**2).sum(axis=2))
            force = 2 * (hills[:, :, None] * offsets).sum(axis=1) - 0.8 * (position - [0, 1 / 3]) ** 3
            position = position + step * force + kick
        frames[:, frame, :2] = position
    return list(frames)


def in_well(x, y, side):
    return np.hypot(x - side, y) < SET_RADIUS


@cache
def exact_committor():
    """Solves the committor's equation on a grid, as that of a resistor network."""
    xs, ys = np.linspace(-2.5, 2.5, 126), np.linspace(-2, 3, 126)
    x, y = np.meshgrid(xs, ys, indexing="ij")
    numbers = np.arange(x.size).reshape(x.shape)
    first = np.concatenate([numbers[1:].ravel(), numbers[:, 1:].ravel()])
    second = np.concatenate([numbers[:-1].ravel(), numbers[:, :-1].ravel()])
    energies = BETA * potential(x, y).ravel()
    links = coo_array((np.exp(-(energies[first] + energies[second]) / 2), (first, second)), shape=(x.size,) * 2)
    links = (links + links.T).tocsr()
    is_free = ~(in_well(x, y, -1) | in_well(x, y, 1)).ravel()
    steps = diags(is_free / links.sum(axis=1)) @ links
    committor = spsolve((diags(np.ones(x.size)) - steps).tocsc(), in_well(x, y, 1).ravel().astype(float))
    return RegularGridInterpolator((xs, ys), committor.reshape(x.shape))


def counted_paths(sources, targets):
    paths = []
    for run, (source, target) in enumerate(zip(sources, targets, strict=True)):
        at_ends = np.flatnonzero(source | target)
        crosses = source[at_ends[:-1]] & target[at_ends[1:]]
        paths += [(run, *pair) for pair in zip(at_ends[:-1][crosses], at_ends[1:][crosses], strict=True)]
    return np.array(paths)


def takes_upper_channel(data, path):
    run, last, first = path
    x, y = data[run][last : first + 1, :2].T
    return y[np.flatnonzero(x < 0)[-1]] > 0.6


def exact_surface(surface):
    """The free energy of each bin in kT, by integrating over it."""
    x, y = (np.linspace(edges[0], edges[-1], 10 * (len(edges) - 1) + 1)[1::2] for edges in surface.edges)
    energies = BETA * potential(x[:, None], y).reshape(len(x) // 5, 5, len(y) // 5, 5)
    return -logsumexp(-energies, axis=(1, 3))


def judge_three_holes(seed):
    data = three_holes(seed)
    kinetics = vp.VAMPNet(3, 5, seed=0).fit_fetch(data).kinetics(data)
    sources, targets = ([in_well(*run[:, :2].T, side) for run in data] for side in (-1, 1))
    mechanism = kinetics.mechanism(sources, targets)
    paths = counted_paths(sources, targets)
    points = np.array([data[run][frame, :2] for run, frame in mechanism.transition_states(100)])
    surface = kinetics.free_energy_surface(*([run[:, axis] for run in data] for axis in (0, 1)), bins=30)
    exact = exact_surface(surface)
    exact -= exact.flat[np.nanargmin(surface.free_energies)]
    low, high = surface.interval()
    return {
        "paths": len(paths),
        "same paths": np.array_equal(mechanism.paths, paths),
        "near one half": np.mean(np.abs(exact_committor()(points) - 0.5) <= 0.2),
        "upper states": np.mean(points[:, 1] > 0.6),
        "upper share": sum(route.share for route in mechanism.routes if len(route.states) > 2),
        "upper counted": np.mean([takes_upper_channel(data, path) for path in paths]),
        "bins held": np.mean(((low <= exact) & (exact <= high))[surface.n_frames >= WELL_SAMPLED]),
    }


def _waits(name):
    protein = folding.PROTEINS[name]()
    lag = round(folding.LAG_NS / protein.frame_ns)
    kinetics = vp.VAMPNet(2, lag, seed=0).fit_fetch(protein.features).kinetics(protein.features)
    rows = []
    for label, ends in (("folding", (1, 0)), ("unfolding", (0, 1))):
        waits = kinetics.waiting_times(*ends)
        medians = [f"{protein.frame_ns * median:,.0f}" for median in (waits.observed_median, waits.median)]
        rows.append([f"{name}, {label}", waits.arrives.sum(), *medians, "yes" if waits.agrees else "no"])
    return rows


def mechanism(section):
    seeds = section.seeds(6)
    rows = []
    for seed, found in zip(seeds, in_parallel(judge_three_holes, [(seed,) for seed in seeds]), strict=True):
        names = ("near one half", "upper states", "upper share", "upper counted", "bins held")
        shares = [f"{found[name]:.0%}" for name in names]
        rows.append([seed, found["paths"], "yes" if found["same paths"] else "no", *shares])
    header = ["three holes, seed", "counted paths", "the same paths", "transition states at 0.3 to 0.7"]
    header += ["upper channel: transition states", "routes", "real paths", "bins whose interval holds"]
    section.table(header, rows)
    waits = in_parallel(_waits, [(name,) for name in folding.PROTEINS])
    header = ["waiting times", "passages", "median in the data (ns)", "by the model", "within the band"]
    section.table(header, [row for rows in waits for row in rows])


def _report_of_many_frames(folder):
    data = vp.load(folder / "*.npy")
    vp.write_report(vp.load_model(folder / "model"), data, folder / "report.html")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def _prepare_many_frames(folder):
    rng = np.random.default_rng(0)
    matrix = kt.chain([[0, 0.002, 0, 0], [0.004, 0, 0.01, 0], [0, 0.01, 0, 0.001], [0, 0, 0.004, 0]])
    runs = kt.with_noise(kt.blobs, 8)(kt.simulate(matrix, 100_000, 50, rng), rng).astype(np.float32)
    for index, run in enumerate(runs):
        np.save(folder / f"{index}.npy", run)
    vp.VAMPNet(4, 5, seed=0).fit_fetch(list(runs)).save(folder / "model")
    return runs.nbytes / 1e6


def report_memory(section):
    with tempfile.TemporaryDirectory() as name:
        n_megabytes = in_fresh_process(_prepare_many_frames, Path(name))
        peak = in_fresh_process(_report_of_many_frames, Path(name))
    section.table(
        ["frames", "states", "input MB", "peak MB of the report"], [["5,000,000", 4, round(n_megabytes), round(peak)]]
    )
