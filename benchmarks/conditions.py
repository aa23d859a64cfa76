"""Comparing conditions, biased runs and steering a simulation."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from deeptime.markov.msm import MarkovStateModel
from scipy.optimize import linear_sum_assignment

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from benchmarks import landscapes, systems
from benchmarks.harness import in_parallel

MUTANT = kt.chain([[0, 0.005, 0], [0.01, 0, 0.03], [0, 0.02, 0]])
ONE_KT = 1 / 8.314462618e-3  # the temperature at which kT is 1 kJ/mol


def labelled_pair(second, seed, rotate=False):
    """Two conditions of unequal length, with one feature that only tells them apart; and their hidden states."""
    rng, conditions, hidden = np.random.default_rng(seed), {}, []
    rotation = np.linalg.qr(rng.normal(size=(5, 5)))[0] if rotate else np.eye(5)
    for label, (name, matrix, n_runs) in enumerate((("wild", kt.THREE, 6), ("mutant", second, 3))):
        states = kt.simulate(matrix, 8000, n_runs, rng)
        others = rng.normal(0, 0.2, (*states.shape, 3)) + np.array([2 * label, 0, 0])
        conditions[name] = list(np.concatenate([kt.blobs(states, rng), others], axis=2) @ rotation)
        hidden.append(states)
    return conditions, hidden


def true_order(result, conditions, hidden):
    """The shared state of each hidden one."""
    means = result.model.state_means(conditions["wild"], list(np.eye(3)[hidden[0]]))
    return linear_sum_assignment(means.T, maximize=True)[1]


def _covered(second, seed):
    conditions, hidden = labelled_pair(second, seed, rotate=seed % 2)
    result = vp.compare_conditions(conditions, 3, 1, seed=seed, n_samples=200)
    order, (wild, mutant) = true_order(result, conditions, hidden), map(MarkovStateModel, (kt.THREE, second))
    truths = {
        "stationary_distribution": (order[0], mutant.stationary_distribution[0] - wild.stationary_distribution[0]),
        "free_energies": (order[2], np.log(wild.stationary_distribution[2] / mutant.stationary_distribution[2])),
        "mfpt": ((order[0], order[2]), mutant.mfpt(0, 2) - wild.mfpt(0, 2)),
    }
    differences = {quantity: result.difference(quantity) for quantity in truths}
    return [
        differences[name].low[place] < truth < differences[name].high[place] for name, (place, truth) in truths.items()
    ]


def _halves(data, seed):
    order = np.random.default_rng(seed).permutation(len(data))
    halves = {"first": [data[i] for i in order[:12]], "second": [data[i] for i in order[12:]]}
    result = vp.compare_conditions(halves, 5, 5, seed=seed, n_samples=200, estimator=vp.VAMPNet(validation_fraction=0))
    return result.difference("stationary_distribution").is_significant


def conditions(section):
    rows = []
    for label, matrix in (("other rates", MUTANT), ("the same rates", kt.THREE)):
        holds = np.array(in_parallel(_covered, [(matrix, seed) for seed in section.seeds(300)]))
        rows.append([label, len(holds), *holds.sum(axis=0)])
    section.table(["second condition", "pairs", "population", "free energy", "passage time"], rows)
    folder = systems.SHARED / "pentapeptide"
    data = list(vp.load(folder / "*.xtc", top=folder / "pentapeptide.pdb", features="torsions"))
    differ = np.array(in_parallel(_halves, [(data, seed) for seed in section.seeds(30)]))
    header = ["random halves of the pentapeptide", "populations", "significantly different"]
    section.table(header, [[len(differ), differ.size, differ.sum()]])


def positive_phi(model, data, phi):
    """The free energy of the states at positive phi in kJ/mol at 300 K, and its interval."""
    is_positive = model.state_means(data, phi > 0) > 0.5
    bootstrap = model.bootstrap(data)
    shares = np.array(
        [each.stationary_distribution[is_positive].sum() for each in (bootstrap.prior, *bootstrap.samples)]
    )
    energies = 300 / ONE_KT * np.log(1 / shares - 1)
    return energies[0], *np.quantile(energies[1:], [0.025, 0.975])


def _tram(seed):
    well, data, centres = landscapes.umbrella_study(seed)
    result = vp.tram(data, data, centres, 80, ONE_KT, 2, 5, seed=seed, n_samples=0)
    unbiased = [states for states, centre in zip(data, centres, strict=True) if centre is None]
    n_up = sum(run[0, 0] < 0 and (run > 0.8).any() for run in unbiased)
    upper = well.populations[landscapes.GRID > 0].sum()
    return (
        result.timescales()[0] / well.timescale - 1,
        result.free_energies[1] - np.log(1 / upper - 1),
        n_up,
        result.n_events,
    )


def biased(section):
    rows = []
    for name, column in (("multiumbrella", "opes.bias"), ("metad", "metad.bias")):
        path = systems.SHARED / f"biased/COLVAR.{name}"
        data = vp.load(path, bias=column, temperature=300, columns=["phi", "psi"], angles=["phi", "psi"])
        found = [
            positive_phi(vp.VAMPNet(3, 1, seed=seed).fit_fetch(data), data, np.loadtxt(path)[:, 1])
            for seed in section.seeds(5)
        ]
        rows.append(
            [name, "{:.2f} ({:.2f} to {:.2f})".format(*np.median(found, axis=0)), f"{np.ptp(found, axis=0)[0]:.2f}"]
        )
    section.table(["run", "free energy of phi > 0 (kJ/mol)", "range over five seeds"], rows)
    errors, energies, n_up, n_events = np.transpose(in_parallel(_tram, [(seed,) for seed in section.seeds(10)]))
    row = [
        len(errors),
        f"{np.median(n_up):.0f}",
        f"{np.median(n_events):.0f}",
        int((np.abs(errors) < 0.2).sum()),
        f"{np.abs(errors).max():.0%}",
        f"{np.abs(energies).max():.2f}",
    ]
    section.table(
        ["TRAM studies", "passages up", "in all", "timescale within 20 %", "largest error", "of the free energy (kT)"],
        [row],
    )


def _first_crossing(path, seed, height):
    from scripts.metadynamics import first_crossing

    return first_crossing(torch.jit.load(path), seed, height, most_picoseconds=300)


def steering(section):
    model = vp.VAMPNet(4, 5, seed=0).fit_fetch(vp.datasets.alanine_dipeptide())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ala2.ptc"
        model.export(path, "slow_coordinates", inputs="positions", index=0, top=systems.ROOT / "scripts/ala2_start.pdb")
        times = [
            in_parallel(_first_crossing, [(path, seed, height) for seed in section.seeds(4)]) for height in (2.0, 0.0)
        ]
    rows = [
        [label, ", ".join("never" if t is None else f"{t:.0f}" for t in own)]
        for label, own in zip(("metadynamics", "unbiased"), times, strict=True)
    ]
    section.table(["300 ps of alanine dipeptide", "first at phi > 0 (ps)"], rows)
