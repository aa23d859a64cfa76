"""Automatic choices, rates, binding and restarts, against known truth."""

import mdtraj as md
import numpy as np
from deeptime.markov.msm import MarkovStateModel

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from benchmarks import landscapes, systems
from benchmarks.harness import in_parallel, timed


def _chosen_chain(seed):
    case = kt.random_chain(seed)
    model = vp.VAMPNet(seed=0).fit_fetch(case.trajectories)
    if model.n_states != case.n_states:
        return False, False, False, model.choice.has_levelled
    low, high = model.bootstrap(case.trajectories).interval()
    ideal = systems.timescales_of([np.eye(case.n_states, dtype=np.float32)[states] for states in case.hidden], 1)
    true, sampled = (
        ((np.abs(model.timescales() / times - 1) < 0.1) | ((low < times) & (times < high))).all()
        for times in (case.timescales, ideal)
    )
    return True, true, sampled, model.choice.has_levelled


def choice_chains(section):
    runs = np.array(in_parallel(_chosen_chain, [(seed,) for seed in section.seeds(100, first=100)]))
    header = [
        "blobs",
        "chains",
        "true number of states",
        "all timescales right",
        "right for the sampled states",
        "levelled off",
    ]
    section.table(
        header,
        [[name, len(part), *part.sum(axis=0)] for name, part in (("apart", runs[::2]), ("overlapping", runs[1::2]))],
    )


def _chosen_size(slow, seed):
    return vp.VAMPNet(seed=0).fit_fetch(kt.lingering(seed, slow)).n_states


def choice_undersampled(section):
    rows = []
    for slow in (None, 300):
        sizes = np.array(in_parallel(_chosen_size, [(slow, seed) for seed in section.seeds(20, first=100)]))
        rows.append([slow or "none", len(sizes), (sizes == 1).sum(), (sizes == 2).sum(), (sizes > 2).sum()])
    section.table(["slow process", "data sets", "one state", "two", "more"], rows)


def _data(name):
    folder = systems.SHARED / name
    if name in ("pentapeptide", "trypsin"):
        return vp.load(
            folder / "*.xtc",
            top=folder / f"{name}.pdb",
            features="auto",
            timestep="1 ns" if name == "trypsin" else None,
        )
    return getattr(systems, name)().data


def _chosen_system(name):
    data = _data(name)
    model, seconds = timed(vp.VAMPNet(seed=1).fit_fetch, data)
    _, single = timed(vp.VAMPNet(model.n_states, model.lagtime, seed=1).fit, data)
    times = ", ".join(f"{time:.4g}" for time in model.timescales())
    return [
        name,
        model.n_states,
        model.lagtime,
        times,
        "yes" if model.choice.has_levelled else "no",
        f"{seconds / single:.1f}",
    ]


def choice_systems(section):
    names = ["ntl9", "trypsin", "ala2_paper", "ala2", "pentapeptide", "double_well", "folding_model"]
    section.table(
        ["system", "states", "lag", "timescales", "levelled off", "single fits"],
        in_parallel(_chosen_system, [(name,) for name in names]),
    )


# name: transition matrix, frames, lag, source, target
PASSAGES = {
    "three states, over an intermediate": (kt.THREE, 30_000, 1, [0], [2]),
    "the same at a lag of 10, into two states": (kt.THREE, 30_000, 10, [0], [1, 2]),
    "into a 1 % state, about ten events": (kt.RARE, 50_000, 2, [0], [2]),
}


def _passage_holds(name, seed):
    (matrix, n_frames, lag, source, target), rng = PASSAGES[name], np.random.default_rng(seed)
    states = kt.simulate(matrix, n_frames // 5, 5, rng)
    data = list(kt.blobs(states, rng))
    model = vp.VAMPNet(3, lag, seed=seed, validation_fraction=0).fit_fetch(data)
    found = model.state_means(data, [np.eye(3)[each] for each in states]).argmax(axis=0)
    low, high = model.rates(data, found[source], found[target]).interval()
    return low < MarkovStateModel(matrix).mfpt(source, target) < high, high / low


def passage_times(section):
    rows = []
    for name in PASSAGES:
        holds, widths = np.transpose(in_parallel(_passage_holds, [(name, seed) for seed in section.seeds(100)]))
        rows.append([name, len(holds), int(holds.sum()), f"{np.median(widths):.2f}"])
    section.table(["passage", "chains", "interval holds", "median upper over lower end"], rows)


def trypsin_binding(section):
    folder = systems.SHARED / "trypsin"
    data = vp.load(folder / "*.xtc", top=folder / "trypsin.pdb", features="auto", timestep="1 ns")
    distances = -np.log(np.concatenate(data))
    truths = np.column_stack([distances[:, 170] < 0.4, distances[:, :223].min(axis=1) > 0.6])
    model = vp.VAMPNet(seed=0).fit_fetch(data)
    members = np.eye(model.n_states)[np.concatenate(model.dtrajs(data))]
    shared = members.T @ truths
    jaccard = shared / (members.sum(axis=0)[:, None] + truths.sum(axis=0) - shared)
    binding = model.binding(data, *jaccard.argmax(axis=0)).table()
    section.table(binding.header, binding.rows)


def _narrowing(seed):
    """40 runs in a double well whose upper state holds a few per cent, and then as much time again."""
    rng, well, length = np.random.default_rng(seed), landscapes.DoubleWell(barrier=5, tilt=1.5), 400
    data = well.simulate(well.equilibrium(40, rng), 2 * length, rng)
    model = vp.VAMPNet(2, 5, seed=seed, validation_fraction=0).fit_fetch(data)
    starts = [data[trajectory][frame, 0] for trajectory, frame in model.restart_frames(data, 80, run_length=length)]
    extended = [
        np.vstack(pair) for pair in zip(data, well.simulate([run[-1, 0] for run in data], 2 * length, rng), strict=True)
    ]
    outcomes = []
    for more in (data, extended, data + well.simulate(starts, length, rng)):
        (low,), (high,) = vp.VAMPNet(2, 5, seed=seed, validation_fraction=0).fit_fetch(more).bootstrap(more).interval()
        outcomes.append((high / low, low < well.timescale < high))
    return outcomes


def restarts(section):
    runs = np.array(in_parallel(_narrowing, [(seed,) for seed in section.seeds(20)]))
    labels = ["at first", "every run extended", "new runs from restart_frames"]
    rows = [
        [label, f"{np.median(runs[:, i, 0]):.2f}", int((runs[:, i, 0] < runs[:, 1, 0]).sum()), int(runs[:, i, 1].sum())]
        for i, label in enumerate(labels)
    ]
    section.table(
        [f"{len(runs)} data sets", "median upper over lower end", "narrower than extending", "holds the truth"], rows
    )


def simulated_ligand(rates, n_frames, rng, size=5.0):
    """A ligand that hops between a pocket and the bulk of a box at these rates per frame of 1 ns."""
    topology = md.Topology()
    chain = topology.add_chain()
    for name, atoms in [*[("GLY", ["CA"])] * 8, ("LIG", ["C1", "C2"])]:
        residue = topology.add_residue(name, chain)
        for atom in atoms:
            topology.add_atom(atom, md.element.carbon, residue)
    angles = np.arange(8) * np.pi / 4
    ring = 0.5 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    (is_bound,) = kt.simulate(kt.chain([[0, rates[0]], [rates[1], 0]]), n_frames, 1, rng)
    bulk = size * (rng.random((n_frames, 1, 3)) - 0.5)
    bulk[np.linalg.norm(bulk, axis=2) < 1] += size / 2
    ligand = np.where(is_bound[:, None, None], 0, bulk) + np.array([[0, 0, 0], [0, 0, 0.15]])
    xyz = np.concatenate([np.tile(ring, (n_frames, 1, 1)), ligand], axis=1) + rng.normal(0, 0.005, (n_frames, 10, 3))
    return md.Trajectory(
        xyz % size, topology, 1000.0 * np.arange(n_frames), np.full((n_frames, 3), size), np.full((n_frames, 3), 90)
    )
