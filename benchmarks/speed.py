"""Time and memory beside deeptime's VAMPNet, with the same threads on offer."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from benchmarks import peers, systems
from benchmarks.harness import PeakMemory, fresh_process, in_fresh_process, timed

CONTENDERS = {
    "default": lambda data, n, lag, seed: vp.VAMPNet(n, lag, seed=seed).fit_fetch(data).transform,
    "VAMPNet.paper": lambda data, n, lag, seed: vp.VAMPNet.paper(n, lag, seed=seed).fit_fetch(data).transform,
    "tutorial, tensor batches": lambda *arguments: peers.tutorial(*arguments, tensor_batches=True),
    "DeepTICA": peers.deep_tica,
}


def _extra_megabytes(contender, path, n_states, lagtime):
    """Of a first run in its process. The watching thread competes with the fit, so that run is not timed."""
    data = [np.load(path)]
    torch.optim.Adam([torch.zeros(1)])  # its imports are no part of the peers' memory
    with PeakMemory() as memory:
        CONTENDERS[contender](data, n_states, lagtime, 0)
    return memory.peak - memory.before


def _seconds_and_timescales(contender, path, n_states, lagtime, seed):
    data = [np.load(path)]
    transform, seconds = timed(CONTENDERS[contender], data, n_states, lagtime, seed)
    return seconds, systems.timescales_of([transform(data[0])], lagtime)


def _contend(system, n_states, counts):
    """Each contender's extra MB and runs. They take turns, so that a host's changing load slows all alike."""
    turns = sorted(((seed + 0.5) / count, name, seed) for name, count in counts.items() for seed in range(count))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as processes:
        np.save(path := Path(folder) / "data.npy", system.data[0])
        task, runs = (path, n_states, system.lagtime), {name: [] for name in counts}
        calls = {name: processes.enter_context(fresh_process()) for name in counts}
        extra = {name: call(_extra_megabytes, name, *task) for name, call in calls.items()}
        for _, name, seed in turns:
            runs[name].append(calls[name](_seconds_and_timescales, name, *task, seed))
    return extra, runs


def speed_ala2(section):
    _speed("ala2", 6, (30, 1, 6, 1), section)


def speed_ntl9(section):
    _speed("ntl9", 5, (9, 0, 3, 0), section)


def _speed(name, n_states, counts, section):
    system, rows, seconds = getattr(systems, name)(), [], {}
    extra, runs = _contend(
        system, n_states, {each: len(section.seeds(n)) for each, n in zip(CONTENDERS, counts, strict=True) if n}
    )
    for contender, own in runs.items():
        errors = np.array([systems.errors(timescales, system) for _, timescales in own])
        passed = np.abs(errors).max(axis=1) <= 0.1 if name == "ala2" else (errors >= [42 / 38.8 - 1, 0, 0]).all(axis=1)
        seconds[contender] = np.median([run[0] for run in own])
        rows.append(
            [
                contender,
                f"{passed.sum()} of {len(own)}",
                f"{np.median(errors[:, 0]):+.1%}",
                f"{seconds[contender]:.2f}",
                f"{seconds[contender] / seconds['default']:.1f}",
                f"{extra[contender]:.0f}",
            ]
        )
    section.table(
        [
            f"{name} ({system.data[0].nbytes / 1e6:.0f} MB)",
            "succeeds",
            "slowest against MSM",
            "seconds",
            "relative time",
            "extra MB",
        ],
        rows,
    )


def ensemble(section):
    system, n_runs = systems.ala2(), section.repeats(100)

    def singles():
        return [timed(vp.VAMPNet(6, 5, seed=seed).fit_fetch, system.data) for seed in section.seeds(6)]

    fits = singles()
    _, ours = timed(vp.VAMPNetEnsemble(vp.VAMPNet(6, 5, seed=0), n_runs, n_jobs=2).fit_fetch, system.data)
    fitting = np.median([seconds for _, seconds in fits + singles()])
    _, resampling = timed(fits[0][0].bootstrap, system.data)
    rows = [[f"{n_runs} runs on two cores", ours], ["200 bootstrap samples", resampling]]
    section.table(
        ["ala2, 6 states", "seconds", "single fits"], [[name, f"{t:.3g}", f"{t / fitting:.2g}"] for name, t in rows]
    )


def _scaled_fit(n_frames, n_features):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((n_frames, n_features), dtype=np.float32)
    data[:, :2] = kt.blobs(kt.simulate(kt.THREE, n_frames, 1, rng)[0], rng)
    with PeakMemory() as memory:
        _, seconds = timed(vp.VAMPNet(3, 1, seed=0).fit, data)
    return data.nbytes / 1e6, seconds, memory.peak - memory.before


def scaling(section):
    rows = []
    for shape in ((100_000, 30), (1_000_000, 30), (10_000_000, 30), (200_000, 1000), (10_000, 2000), (5000, 40_000)):
        size, seconds, extra = in_fresh_process(_scaled_fit, *shape)
        rows.append(
            ["{:,} x {:,}".format(*shape), f"{size:.0f}", f"{seconds:.1f}", f"{extra:.0f}", f"{size / 2 + 300:.0f}"]
        )
    section.table(["frames x features", "input MB", "seconds", "extra MB", "allowed MB"], rows)


def _fit_and_analyse(pattern, in_memory):
    data = vp.load(pattern)
    data = [np.array(values) for values in data] if in_memory else data

    def work():
        model = vp.VAMPNet(3, 1, seed=0).fit_fetch(data)
        kinetics = model.kinetics(data)
        kinetics.bootstrap(), kinetics.implied_timescales(), kinetics.ck_test(), kinetics.to_msm()
        return model.timescales()

    with PeakMemory() as memory:
        timescales, seconds = timed(work)
    return [f"{seconds:.0f}", f"{memory.peak:.0f}", ", ".join(f"{time:.2f}" for time in timescales)]


def out_of_core(section):
    rng, n_files = np.random.default_rng(0), section.repeats(40)
    loadings = rng.normal(size=(2, 500)).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        for index in range(n_files):
            signal = kt.blobs(kt.simulate(kt.THREE, 100_000, 1, rng)[0], rng).astype(np.float32) @ loadings
            np.save(f"{folder}/{index}.npy", signal + rng.standard_normal(signal.shape, dtype=np.float32))
        rows = [
            [label, *in_fresh_process(_fit_and_analyse, f"{folder}/*.npy", in_memory)]
            for label, in_memory in (("memory-mapped", False), ("in memory", True))
        ]
    section.table([f"{n_files / 5:g} GB of features", "seconds", "peak MB not backed by files", "timescales"], rows)
