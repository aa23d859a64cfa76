"""Inputs that once gave a wrong number. ``misleading/README.md`` of the reference data describes the files."""

import json
import os
import pickle
import signal
import subprocess
import sys
import zipfile

import mdtraj as md
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.pipeline import make_pipeline
from sklearn.utils import _safe_indexing

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from vampnet_plugin.cli import main
from vampnet_plugin.cli.destination import RECORD, Destination

EXPLORE = {"bias": True, "temperature": 300}


@pytest.fixture(scope="module")
def misleading(shared):
    return shared / "misleading"


def molecule(folder, name, **options):
    (top,) = [*folder.glob(f"{name}.pdb"), *folder.glob(f"{name}.gro")]
    return vp.load(folder / f"{name}.xtc", top=top, **options)


def change_after_ten(data):
    return np.abs(data[0][10:].mean(axis=0) - data[0][:10].mean(axis=0))


def smooth_noise(rng, n_frames, n_features, memory=0.95):
    noise = rng.normal(size=(n_frames + 100, n_features)) * np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise, axis=0)[100:]


def test_a_cis_proline_shows(misleading):
    data = molecule(misleading, "proline")
    assert [name for name in data.feature_names if "omega" in name] == ["cos(omega PRO3)", "sin(omega PRO3)"]
    assert change_after_ten(data)[data.feature_names.index("cos(omega PRO3)")] > 1.8


@pytest.mark.parametrize("kind", ["chi", "aligned", "distances", "contacts", "torsions"])
def test_no_feature_sees_a_ring_flip(misleading, kind):
    assert change_after_ten(molecule(misleading, "ring", features=kind)).max() < 0.1


@pytest.mark.parametrize("kind", ["chi", "aligned", "distances"])
def test_no_feature_sees_swapped_names_in_a_protein(shared, kind):
    frames = md.load(next((shared / "trypsin").glob("*.pdb")))
    swaps = {"PHE": ["CD1 CD2", "CE1 CE2"], "TYR": ["CD1 CD2", "CE1 CE2"], "ASP": ["OD1 OD2"], "ARG": ["NH1 NH2"]}
    order = np.arange(frames.n_atoms)
    for residue in frames.topology.residues:
        for pair in swaps.get(residue.name, ()):
            first, second = (residue.atom(name).index for name in pair.split())
            order[[first, second]] = second, first
    frames = md.Trajectory(np.concatenate([frames.xyz[:1], frames.xyz[:1, order]]), frames.topology)
    (values,) = vp.load(frames, features=kind, selection="resname PHE TYR ASP ARG")
    # A real ring is not quite flat, so twice its torsion moves a little. The torsion itself would move by 1.3.
    assert np.abs(values[0] - values[1]).mean() < (0.1 if kind == "chi" else 1e-6)


def test_doubled_torsions_are_exported(misleading, tmp_path):
    import torch

    frames = md.load(misleading / "ring.xtc", top=misleading / "ring.pdb")
    frames = md.join([frames] * 10)
    frames.xyz += np.random.default_rng(0).normal(0, 0.005, frames.xyz.shape).astype(np.float32)
    frames.time = np.arange(len(frames)) * 2.0
    data = vp.load(frames, features="chi")
    place = next(index for index, name in enumerate(data.feature_names) if name.startswith("cos(2 chi2"))
    np.testing.assert_allclose(data[0][:, place], np.cos(2 * md.compute_chi2(frames)[1][:, 0]), atol=1e-4)
    model = vp.VAMPNet(2, 1, seed=0, max_steps=20).fit_fetch(data)
    assert "cos(2*x)" in model.export(tmp_path / "a.ptc").plumed.read_text()
    module = torch.jit.load(model.export(tmp_path / "b.ptc", inputs="positions").path)
    np.testing.assert_allclose(module(torch.tensor(frames.xyz[3])), model.transform(data)[0][3], atol=1e-3)


def test_a_cyclic_peptide_has_all_its_torsions(misleading):
    assert molecule(misleading, "cyclic", features="torsions").n_features == 2 * 12


def test_go_sites_are_no_residues(misleading):
    assert molecule(misleading, "go_martini").n_features == 45


def test_a_stale_box_gives_no_false_contact(misleading):
    with pytest.warns(vp.VAMPNetWarning, match="superposed"):
        data = molecule(misleading, "fitted")
    assert -np.log(data[0].max()) > 0.59


def test_a_still_receptor_keeps_its_true_images(misleading, no_warnings):
    frames = md.load(misleading / "fitted.xtc", top=misleading / "fitted.gro")
    box = frames.unitcell_lengths[0]
    ligand = [atom.index for atom in frames.topology.residue(-1).atoms]
    expected = vp.load(frames, periodic=False)[0]
    is_near = (np.abs(frames.xyz[:, ligand].mean(axis=1) - box / 2) < 0.9).all(axis=1) | (expected.max(axis=1) > 0.45)
    frames.xyz += 0.45 * box
    frames.xyz[:, ligand] -= np.floor(frames.xyz[:, ligand[:1]] / box) * box
    np.testing.assert_allclose(vp.load(frames)[0].max(axis=1)[is_near], expected.max(axis=1)[is_near], atol=0.3)


def test_dcd_files_of_different_intervals(misleading):
    options = {"top": misleading / "intervals.pdb"}
    with pytest.raises(ValueError, match=r"intervals-0.dcd was saved every 500 .*intervals-1.dcd every 5,000"):
        vp.load(misleading / "intervals-*.dcd", timestep="1 ps", **options)
    with pytest.warns(vp.VAMPNetWarning, match="saved every"):
        assert vp.load(misleading / "intervals-*.dcd", timestep="1 ps", allow="intervals", **options).timestep_ps == 1
    fine = vp.load(misleading / "intervals-0.dcd", timestep="1 ps", stride=10, **options)
    assert (fine + vp.load(misleading / "intervals-1.dcd", timestep="10 ps", **options)).timestep_ps == 10


@pytest.mark.parametrize("stride", [1, 2])
def test_concatenated_runs_are_refused_until_they_are_cut(misleading, stride):
    with pytest.raises(ValueError, match=r"frames 150, 300, 450, .* 1650\..*lengths="):
        vp.load(misleading / "glued.dat", stride=stride)
    data = vp.load(misleading / "glued.dat", lengths=150, skip=10, stride=stride)
    np.testing.assert_array_equal(data, np.loadtxt(misleading / "glued.dat")[:, 1:].reshape(12, 150, 6)[:, 10::stride])
    with pytest.raises(ValueError, match="end at frame"):
        vp.load(misleading / "glued.dat", lengths=[150, 150])


@pytest.mark.parametrize("seed", range(5))
def test_seams_are_told_from_transitions(seed):
    rng = np.random.default_rng(seed)
    glued = np.concatenate([smooth_noise(rng, length, 8, 0.98) for length in rng.integers(100, 400, 12)])
    with pytest.raises(ValueError, match="several runs"):
        vp.VAMPNet(2, 1).fit(glued)
    states = np.cumsum(rng.random(5000) < 0.003) % 3
    assert vp.load(smooth_noise(rng, 5000, 8) + 3 * rng.normal(size=(3, 8))[states]).lengths == [5000]


def test_seams_are_found_in_a_run_too_long_to_look_at_every_step():
    rng = np.random.default_rng(0)
    glued = np.concatenate([smooth_noise(rng, 10_000, 8, 0.98) for _ in range(12)])
    with pytest.raises(ValueError, match="frames 10000, 20000, 30000"):
        vp.load(glued)
    assert vp.load(smooth_noise(rng, 120_000, 8, 0.98)).lengths == [120_000]


def test_times_that_count_frames_are_no_time_step(misleading):
    with pytest.warns(vp.VAMPNetWarning, match="only count"):
        assert vp.load(misleading / "COLVAR.driver").timestep_ps is None
    assert vp.load(misleading / "COLVAR.driver", timestep="5 ps").timestep_ps == 5


def test_one_feature_to_a_file(misleading, tmp_path):
    data = vp.load(misleading / "distance-*.xvg")
    assert (data.feature_names, len(data), data.timestep_ps) == (["gate", "loop", "tail"], 1, 10)
    np.testing.assert_allclose(data[0][0], [0.504, 2.411, 4.919])
    (tmp_path / "short.xvg").write_text("".join((misleading / "distance-loop.xvg").read_text().splitlines(True)[:50]))
    with pytest.raises(ValueError, match="same time column"):
        vp.load([misleading / "distance-gate.xvg", tmp_path / "short.xvg"])


@pytest.mark.parametrize("keys", [None, ["array"]])
def test_a_ragged_array(misleading, keys):
    assert vp.load(misleading / "ragged.h5", keys=keys).lengths == [100, 350, 150]


@pytest.mark.parametrize("name", ["runs.pkl", "runs.dat"])
def test_a_pickle_is_not_opened(tmp_path, name):
    (tmp_path / name).write_bytes(pickle.dumps([np.ones((5, 2))]))
    with pytest.raises(OSError, match=r"run code.*savez"):
        vp.load(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "header"), [("COLVAR", "#! FIELDS time d e\n"), ("a.xvg", '@ xaxis label "Time (ps)"\n')]
)
@pytest.mark.parametrize("last", ["open", "0.5;", "a,b", "0.5|", "0.5 ;"])
def test_text_in_an_engines_table_is_located(tmp_path, name, header, last):
    (tmp_path / name).write_text(header + "".join(f"{10 * row}.0 0.{row} {last}\n" for row in range(9)))
    with pytest.raises(ValueError, match=r"line 2, column [34]"):
        vp.load(tmp_path / name)


def test_a_bias_must_be_named(misread):
    frame = pd.DataFrame({"x": np.sin(np.arange(500)), "metad.bias": np.cos(np.arange(500))})
    for data in (misread / "COLVAR.explore", frame):
        with pytest.raises(ValueError, match=r"biased run.*bias=False"):
            vp.VAMPNet(2, 1).fit(data)
        assert vp.load(data, bias=False).weights is None


def test_weights_stay_with_their_runs(misread):
    data = vp.load(misread / "COLVAR.walker*", shared_bias=True, **EXPLORE)
    expected = vp.VAMPNet(2, 1, seed=0).fit_fetch(data).stationary_distribution
    assert 0.01 < expected[1] < 0.02
    for runs in ([*data], _safe_indexing(pickle.loads(pickle.dumps(data)), [0, 1, 2, 3])):
        np.testing.assert_allclose(vp.VAMPNet(2, 1, seed=0).fit_fetch(runs).stationary_distribution, expected)
    with pytest.raises(ValueError, match="cannot be mixed"):
        vp.VAMPNet(2, 1).fit([data[0], data[1].copy()])


@pytest.mark.parametrize("n_states", [2, "auto"])
def test_the_states_of_a_biased_run_are_its_wells(misread, n_states):
    data = vp.load(misread / "COLVAR.explore", **EXPLORE)
    model = vp.VAMPNet(n_states, seed=0).fit_fetch(data)
    (weights,) = data.weights
    assert model.n_states == 2
    assert weights @ (model.dtrajs(data[0]) != (data[0][:, 0] > 0)) < 0.002 * weights.sum()
    assert model.stationary_distribution[1] == pytest.approx(0.044, abs=0.003)


@pytest.mark.parametrize("n_states", [2, 3, "auto"])
def test_a_biased_well_is_found_among_many_features(shared, n_states):
    path = shared / "biased/COLVAR.distances"
    names = [name for name in path.read_text().split("\n")[0].split() if name.startswith("d_")]
    data = vp.load(path, columns=names, **EXPLORE)
    model = vp.VAMPNet(n_states, seed=0).fit_fetch(data)
    phi = np.loadtxt(path)[:, 1]
    is_in_well = (phi > 0) & (phi < 2.2)
    is_in_state = model.dtrajs(data[0]) == model.n_states - 1
    (weights,) = data.weights
    assert weights @ (is_in_well & is_in_state) > 0.9 * weights @ (is_in_well | is_in_state)


def test_a_slightly_negative_bias_keeps_its_offset(shared, tmp_path):
    path = shared / "biased/COLVAR.metad"
    header = path.read_text().split("\n")[0]
    rows = np.loadtxt(path)
    rows[3, header.split()[2:].index("metad.bias")] = -0.0002
    np.savetxt(tmp_path / "COLVAR", rows, header=header, comments="")
    np.testing.assert_allclose(vp.load(tmp_path / "COLVAR", **EXPLORE).weights, vp.load(path, **EXPLORE).weights)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("COLVAR.pbmetad", EXPLORE, "keeps growing"),
        ("biased.colvars.traj", EXPLORE, "energy_unit="),
        ("remd-*.dat", {}, "swap"),
    ],
)
def test_what_would_be_wrong_is_refused(misread, name, options, message):
    with pytest.raises(ValueError, match=message):
        vp.load(misread / name, **options)


def test_a_time_column_in_an_array_is_refused(chain):
    run = chain.trajectories[0]
    with pytest.raises(ValueError, match=r"feature 0: this only rises"):
        vp.VAMPNet(2, 1).fit(np.column_stack([np.arange(len(run)), run]))


def test_a_weighted_model_needs_its_weights(chain):
    weights = [1 + (states == 0) for states in chain.hidden]
    model = vp.VAMPNet(3, 1, seed=0).fit_fetch(chain.trajectories, weights=weights)
    with pytest.raises(ValueError, match="weights=False"):
        model.bootstrap(chain.trajectories)
    sampled = np.bincount(np.concatenate(chain.hidden)) / sum(map(len, chain.hidden))
    found = model.koopman(chain.trajectories, weights=False).stationary_distribution
    np.testing.assert_allclose(found, sampled, atol=0.02)


def test_targets_are_no_weights(chain, chain_model):
    run, states = chain.trajectories[0], chain.hidden[0]
    pipeline = make_pipeline(vp.VAMPNet(3, 1, seed=0)).fit(run, states)
    expected = vp.VAMPNet(3, 1, seed=0).fit_fetch(run).timescales()
    np.testing.assert_array_equal(pipeline[0].fetch_model().timescales(), expected)


def test_an_msm_gives_no_time_for_a_passage_that_never_happens():
    rng = np.random.default_rng(0)
    states = kt.simulate(kt.chain([[0, 0.02], [0.02, 0]]), 3000, 4, rng)
    states[3] = 2
    data = list(kt.blobs(states, rng))
    rows = vp.side_by_side(vp.VAMPNet(3, 1, seed=0).fit_fetch(data), data, n_samples=10).to_dataframe()
    passages = rows[(rows.quantity == "passage time") & ((rows.source == 2) | (rows.target == 2))]
    assert len(passages) == 8
    assert passages.estimate.isna().all()


def test_small_mistakes_are_named(chain, chain_model):
    data = chain.trajectories
    kinetics = chain_model.kinetics(data)
    values = [run[:, 0] for run in data]
    with pytest.raises(ValueError, match="is constant"):
        kinetics.observable([np.full(len(run), 0.1) for run in data]).autocorrelation([5])
    with pytest.raises(ValueError, match="masked"):
        kinetics.observable([np.ma.masked_greater(each, 0) for each in values])
    with pytest.raises(ValueError, match="empty"):
        kinetics.observable({})
    with pytest.raises(TypeError, match="at least one"):
        kinetics.observable(values).autocorrelation([])
    with pytest.raises(ValueError, match="leaves no pairs"):
        vp.side_by_side(chain_model, data, lagtime=20_000)
    with pytest.raises(ValueError, match=r"'flat'.*constant"):
        vp.compare_features({"all": data, "flat": [np.ones((len(run), 2)) for run in data]}, 1, 2)
    assert kinetics.implied_timescales(np.array([1.0, 2.0]), 0).lagtimes.tolist() == [1, 2]
    short = [run[:1500] for run in data]
    assert "2 " in repr(vp.compare_features({1: short, 2: [run[:, :1] for run in short]}, 1, 2, n_folds=2))


def test_exposed_areas_are_those_of_single_frames(md_model, md_data):
    description = md_model.kinetics(md_data).describe_states(5)
    last = description.structures[-1][-1]
    heavy = last.atom_slice(last.topology.select("not element H"))
    expected = md.shrake_rupley(heavy, n_sphere_points=60).sum()
    assert description.values["exposed surface"][-1, -1] == pytest.approx(expected, rel=1e-4)


@pytest.fixture(scope="module")
def run_folder(chain, tmp_path_factory):
    """The results of a fit to two files, of which one is a copy of the other."""
    folder = tmp_path_factory.mktemp("secret place")
    for name in ("a", "b"):
        np.save(folder / f"{name}.npy", chain.trajectories[0])
    (folder / "out").mkdir()
    for name in ("state-7.pdb", "side-by-side-mine.png"):
        (folder / "out" / name).write_text("mine")
    options = ["--states", "2", "--lag", "1", "--allow", "copies", f"--out={folder / 'out'}", "--overwrite"]
    assert main(["fit", str(folder / "*.npy"), *options]) == 0
    return folder


def test_warnings_of_the_data_travel_without_its_paths(run_folder):
    out = run_folder / "out"
    (warning,) = [text for text in vp.load_model(out / "model.safetensors").warnings if "copy" in text]
    assert "(a.npy)" in warning
    assert warning in json.loads((out / "summary.json").read_text())["warnings"]
    assert "is a copy of the other" in (out / "report.html").read_text()
    assert not [path for path in out.iterdir() if b"secret place" in path.read_bytes()]


def test_only_recorded_files_are_replaced(run_folder, chain, tmp_path):
    out = run_folder / "out"
    np.save(tmp_path / "c.npy", chain.trajectories[1])
    conditions = ["--condition", "a", str(run_folder / "a.npy"), "--condition", "c", str(tmp_path / "c.npy")]
    assert main(["conditions", *conditions, "--states", "2", "--lag", "1", "--out", str(out), "--overwrite"]) == 0
    assert not (out / "summary.json").exists()
    assert (out / "state-7.pdb").read_text() == (out / "side-by-side-mine.png").read_text() == "mine"
    with pytest.raises(FileExistsError, match="never replaced"), Destination(out, "fit", True).staged() as stage:
        (stage / "state-7.pdb").write_text("ours")
    assert (out / "state-7.pdb").read_text() == "mine"
    assert "conditions.json" in json.loads((out / RECORD).read_text())["model"]


@pytest.mark.parametrize("kill", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_command_leaves_nothing_for_good(run_folder, tmp_path, kill):
    script = (
        "import os, vampnet_plugin.report.folder as folder; from vampnet_plugin.cli import main\n"
        f"folder.write_fit = lambda *_: os.kill(os.getpid(), {int(kill)})\n"
        "raise SystemExit(main())"
    )
    arguments = ["fit", run_folder / "a.npy", "--states", "2", "--lag", "1", "--out", tmp_path]
    assert subprocess.run([sys.executable, "-c", script, *arguments], check=False).returncode != 0
    if kill == signal.SIGKILL:
        with Destination(tmp_path, "fit", False).staged():
            pass
    assert not list(tmp_path.glob(".partial*"))


def test_an_export_holds_no_paths(chain_model, tmp_path):
    with zipfile.ZipFile(chain_model.export(tmp_path / "model.ptc").path) as archive:
        contents = b"".join(map(archive.read, archive.namelist()))
    assert b".py" not in contents.replace(b".python", b"")
    assert os.getcwd().encode() not in contents


def test_our_import_keeps_pyemma_from_calling_home(tmp_path):
    pytest.importorskip("pyemma")
    script = (
        "import threading, urllib.request\n"
        "calls = []\n"
        "urllib.request.urlopen = lambda *arguments, **_: calls.append(arguments)\n"
        "import vampnet_plugin.interop.pyemma, pyemma\n"
        "[thread.join(5) for thread in threading.enumerate() if '_impl' in thread.name]\n"
        "assert pyemma.msm and pyemma.__version__ and not calls and not pyemma.config.check_version"
    )
    environment = {name: value for name, value in os.environ.items() if name != "PYEMMA_CFG_DIR"}
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path, env=environment | {"HOME": str(tmp_path)})
