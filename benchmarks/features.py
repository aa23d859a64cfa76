"""Features and whole commands on trypsin, beside mdtraj with the same threads."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import mdtraj as md
import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import vampnet_plugin as vp
from benchmarks.harness import timed
from benchmarks.systems import SHARED
from vampnet_plugin.data.molecules.cells import Cells
from vampnet_plugin.data.molecules.whole import Assembler
from vampnet_plugin.data.readers.chunks import from_mdtraj

FOLDER = SHARED / "trypsin"
RESIDUE_PAIRS = np.transpose(np.triu_indices(225, 3))


def _least(function, *arguments, repeats=5):
    return min(timed(function, *arguments)[1] for _ in range(repeats))


def _peers(frames):
    alphas = frames.topology.select("protein and name CA")
    pairs = alphas[np.transpose(np.triu_indices(len(alphas), 1))]
    quadruples = np.vstack([md.compute_phi(frames[0])[0], md.compute_psi(frames[0])[0]])
    return {
        "contacts": lambda: md.compute_contacts(frames, RESIDUE_PAIRS),
        "ligand_contacts": lambda: md.compute_contacts(frames, [[residue, 224] for residue in range(224)]),
        "distances": lambda: md.compute_distances(frames, pairs),
        "torsions": lambda: md.compute_dihedrals(frames, quadruples),
        "aligned": lambda: md.Trajectory(frames.xyz.copy(), frames.topology).superpose(frames, parallel=False),
    }


def features(section):
    top, path, rows = md.load_topology(str(FOLDER / "trypsin.pdb")), str(FOLDER / "a1.xtc"), []
    frames = md.load(path, top=top)
    with threadpool_limits(1):
        reading, times = _least(lambda: md.load(path, top=top)), {}
        for kind, peer in _peers(frames).items():
            featurizer = vp.load(frames[0], features=kind).provenance.featurizer
            times[kind] = _least(featurizer, frames), _least(peer, repeats=1 if kind == "contacts" else 5)
        assembler = Assembler.of(featurizer.system, np.arange(frames.n_atoms), np.array([0]))
        whole = _least(lambda: assembler(frames.xyz, Cells.of(from_mdtraj(frames))))
        times["making molecules whole"] = whole, _least(frames.make_molecules_whole)
    for kind, (ours, theirs) in times.items():
        rows.append([kind, f"{1e3 * ours / len(frames):.3f}", f"{theirs / ours:.1f}", f"{ours / reading:.2f}"])
    section.table(["trypsin, one thread", "ms per frame", "times faster than mdtraj", "over reading the XTC"], rows)
    load = partial(vp.load, FOLDER / "*.xtc", top, "contacts")
    seconds = [_least(partial(load, n_jobs=n), repeats=3) for n in (1, os.cpu_count())]
    row = ["all 24,753 contacts of all 50 files", *(f"{each:.1f}" for each in seconds)]
    section.table(["seconds, best of three", "one core", f"{os.cpu_count()} cores"], [row])


def _watched(arguments, environment):
    """The seconds and the peak MB of a Python process."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    assert process.returncode == 0
    return time.perf_counter() - start, peak / 1e6


def files_to_report(section):
    top, paths = str(FOLDER / "trypsin.pdb"), sorted(map(str, FOLDER.glob("*.xtc")))
    sample = paths[: section.repeats(3)]
    peer = (
        sum(timed(md.compute_contacts, md.load(path, top=top), RESIDUE_PAIRS)[1] for path in sample)
        * len(paths)
        / len(sample)
    )
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}  # so that compiling counts
        _, imports = _watched(["-c", "import vampnet_plugin.cli.commands, numba, matplotlib.figure"], environment)
        options = [
            "--top",
            top,
            "--features",
            "contacts",
            "--timestep",
            "1 ns",
            "--states",
            "4",
            "--lag",
            "5",
            "--out",
            f"{folder}/out",
        ]
        seconds, peak = _watched(["-m", "vampnet_plugin", "fit", *paths, *options], environment)
    size = 4e-6 * 10_000 * len(RESIDUE_PAIRS)
    row = [f"{seconds:.0f}", f"{peer:.0f}", f"{seconds / peer:.2f}", f"{peak:.0f}", f"{(peak - imports) / size:.2f}"]
    section.table(
        ["seconds", "mdtraj's features alone", "ratio", "peak MB", "beyond the imports, over the features"], [row]
    )
