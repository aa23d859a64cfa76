import re
import subprocess
import sys

import mdtraj as md
import numpy as np
import pytest
import torch

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from benchmarks.answers import simulated_ligand
from benchmarks.systems import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")

# What PLUMED's PYTORCH_MODEL does with the file.
AS_PLUMED = """
import sys
sys.modules["vampnet_plugin"] = None
import numpy as np, torch
module = torch.jit.optimize_for_inference(torch.jit.freeze(torch.jit.load(sys.argv[1]).eval()))
frames = np.load(sys.argv[2])
assert module(torch.zeros(1, frames.shape[1])).isfinite().all()
values, slopes = [], []
for frame in frames:
    point = torch.tensor(frame[None], dtype=torch.float32, requires_grad=True)
    outputs = module(point)[0]
    values.append(outputs.detach().numpy())
    slopes.append([torch.autograd.grad(output, point, retain_graph=True)[0][0].numpy() for output in outputs])
np.savez(sys.argv[3], values=values, slopes=slopes)
"""


@pytest.mark.parametrize("outputs", ["memberships", "eigenfunctions", "slow_coordinates"])
def test_plumeds_contract(tmp_path, outputs):
    case = kt.generate("parity", 0)
    model = vp.VAMPNet(2, 1, seed=0).fit_fetch([5 * frames + 20 for frames in case.trajectories])
    frames = np.random.default_rng(0).uniform(17, 23, (8, 2))
    np.save(tmp_path / "frames.npy", frames)
    with pytest.warns(vp.VAMPNetWarning, match="no PLUMED input.*arrays"):
        model.export(tmp_path / "model.ptc", outputs)
    subprocess.run([sys.executable, "-c", AS_PLUMED, "model.ptc", "frames.npy", "out.npz"], cwd=tmp_path, check=True)
    found, function = (
        np.load(tmp_path / "out.npz"),
        getattr(model, "transform" if outputs == "memberships" else outputs),
    )
    np.testing.assert_allclose(found["values"], function(frames), atol=1e-4)
    slopes = np.stack([function(frames + step) - function(frames - step) for step in 2e-3 * np.eye(2)], axis=2) / 4e-3
    np.testing.assert_allclose(found["slopes"], slopes, rtol=0.02, atol=2e-3)


def test_the_force_has_no_spike_where_a_product_of_features_changes_sign(tmp_path):
    model = vp.VAMPNet(2, 1, seed=0).fit_fetch(kt.generate("parity", 0).trajectories)
    frames = model.network.mean + np.column_stack([np.r_[0, np.geomspace(1e-7, 1, 15)], np.ones(16)])
    np.save(tmp_path / "frames.npy", frames := frames.astype(np.float32))
    with pytest.warns(vp.VAMPNetWarning, match="no PLUMED input"):
        model.export(tmp_path / "model.ptc", "slow_coordinates")
    subprocess.run([sys.executable, "-c", AS_PLUMED, "model.ptc", "frames.npy", "out.npz"], cwd=tmp_path, check=True)
    found = np.load(tmp_path / "out.npz")
    np.testing.assert_allclose(found["values"][5:], model.slow_coordinates(frames)[5:], atol=1e-3)
    slopes = np.abs(found["slopes"][:, 0, 0])
    assert slopes[:9].max() < 1.2 * slopes[8]  # level below 1e-3, where the root's own slope grows a hundredfold
    assert slopes[8] > 2 * slopes[13]


def interpreted(path, frame):
    """The arguments of PYTORCH_MODEL, by mdtraj's counterparts of PLUMED's actions."""

    def atoms(text):
        ranges = ([int(end) for end in part.split("-")] for part in text.split(","))
        return [serial - 1 for ends in ranges for serial in range(ends[0], ends[-1] + 1)]

    values = {}
    for line in (line for line in path.read_text().splitlines() if not line.startswith("#")):
        label, action = re.match(r"(?:(\S+): )?(\w+)", line).groups()
        keys, periodic = dict(re.findall(r"(\w+)=(\S+)", line)), "NOPBC" not in line
        if action == "TORSION":
            values[label] = md.compute_dihedrals(frame, [atoms(keys["ATOMS"])])[0, 0]
        elif action == "DISTANCE":
            values[label] = md.compute_distances(frame, [atoms(keys["ATOMS"])], periodic)[0, 0]
        elif action == "DISTANCES":
            pairs = [[a, b] for a in atoms(keys["GROUPA"]) for b in atoms(keys["GROUPB"])]
            values[f"{label}.lowest"] = md.compute_distances(frame, pairs, periodic).min()
        elif action == "CUSTOM":
            values[label] = eval(keys["FUNC"], vars(np) | {"x": values[keys["ARG"]]})
        elif action == "CONSTANT":
            values[label] = float(keys["VALUE"])
        elif action == "FIT_TO_TEMPLATE":
            template = md.load(str(path.with_name(keys["REFERENCE"])))
            serials = [atom.serial - 1 for atom in template.topology.atoms]
            frame = frame[0].superpose(template, 0, serials, range(template.n_atoms))
        elif action == "POSITION":
            values |= {
                f"{label}.{axis}": v for axis, v in zip("xyz", frame.xyz[0, atoms(keys["ATOM"])[0]], strict=True)
            }
        elif action == "PYTORCH_MODEL":
            return [values[name] for name in keys["ARG"].split(",")]


def quick_model(frames, features):
    data = vp.load(frames, features=features)
    return data, vp.VAMPNet(2, 1, seed=0, recipe="plain", max_steps=5).fit_fetch(data)


@pytest.mark.parametrize("system", ["helix", "ligand"])
def test_features_in_plumed_and_from_positions(helix, tmp_path, system):
    frames = (
        helix.atom_slice(range(18)) if system == "helix" else simulated_ligand((0.3, 0.3), 60, np.random.default_rng(0))
    )
    data, model = quick_model(frames, "aligned+torsions+contacts+distances" if system == "helix" else "ligand_contacts")
    np.testing.assert_allclose(interpreted(model.export(tmp_path / "a.ptc").plumed, frames[7]), data[0][7], atol=3e-4)
    module = torch.jit.load(model.export(tmp_path / "b.ptc", inputs="positions", index=1).path)
    cell = [torch.tensor(frames.unitcell_vectors[0])] if system == "ligand" else []
    found = [module(torch.tensor(xyz), *cell).item() for xyz in frames.xyz]
    np.testing.assert_allclose(found, model.transform(data)[0][:, 1], atol=1e-4)
    positions, step = (
        torch.tensor(frames.xyz[7], dtype=torch.float64, requires_grad=True),
        torch.zeros(frames.n_atoms, 3),
    )
    step[4, 0] = 1e-4
    slope = (module(positions + step, *cell) - module(positions - step, *cell)).item() / 2e-4
    assert torch.autograd.grad(module(positions, *cell), positions)[0][4, 0].item() == pytest.approx(
        slope, rel=0.05, abs=2e-3
    )
    with pytest.raises(FileExistsError):
        model.export(tmp_path / "a.ptc")


@pytest.mark.parametrize("features", ["aligned", "torsions+contacts", "aligned+torsions+contacts+distances"])
def test_features_that_the_network_does_not_read_are_not_computed(helix, monkeypatch, tmp_path, features):
    data = vp.load(helix, features=features)
    whole = vp.VAMPNet(2, 1, seed=0, recipe="plain", max_steps=5).fit_fetch(data)
    monkeypatch.setattr("vampnet_plugin.training.settings.MOST_FEATURES", 10)
    monkeypatch.setattr("vampnet_plugin.training.settings.KEPT_FEATURES", 8)
    model = vp.VAMPNet(2, 1, seed=0, max_steps=5).fit_fetch(data)
    expected, exported = model.transform(data)[0][7], model.export(tmp_path / "a.ptc")
    arguments = torch.tensor(np.array(interpreted(exported.plumed, helix[7]), dtype=float))
    assert arguments.count_nonzero() == 8
    np.testing.assert_allclose(torch.jit.load(exported.path)(arguments)[0], expected, atol=1e-3)
    assert len(re.findall(r": (?:TORSION|DISTANCES?|POSITION) ", exported.plumed.read_text())) <= 8

    narrow, wide = (
        each.export(tmp_path / name, inputs="positions", index=1).path for each, name in ((model, "b"), (whole, "c"))
    )
    positions = torch.tensor(helix.xyz[7], requires_grad=True)
    value = torch.jit.load(narrow)(positions)
    assert value.item() == pytest.approx(expected[1], abs=1e-4)
    assert torch.autograd.grad(value, positions)[0].isfinite().all()
    if "contacts" in features:  # the atom pairs are most of the file
        assert narrow.stat().st_size < wide.stat().st_size


def test_a_function_is_named_as_the_obstacle(helix, tmp_path):
    _, model = quick_model(helix, md.compute_rg)
    assert "Python function" in repr(model.export(tmp_path / "a.ptc"))
    with pytest.raises(ValueError, match="built-in kinds"):
        model.export(tmp_path / "b.ptc", inputs="positions")


@pytest.mark.slow
def test_metadynamics_crosses_far_sooner_than_a_plain_run(ala2_model, tmp_path):
    pytest.importorskip("openmm")
    from scripts.metadynamics import first_crossing

    top = ROOT / "scripts/ala2_start.pdb"
    path = ala2_model.export(tmp_path / "a.ptc", "slow_coordinates", inputs="positions", index=0, top=top).path
    assert first_crossing(torch.jit.load(path), 0, 2.0, 60) is not None
    assert first_crossing(None, 0, 0.0, 200) is None


def test_an_export_for_the_training_topology_is_the_same(misread, tmp_path):
    top = misread / "two_chains/md.gro"
    data = vp.load(top.with_suffix(".xtc"), top=top, features="ligand_contacts", ligand="resid 6 to 9")
    model = vp.VAMPNet(2, 1, seed=0, recipe="plain", max_steps=5).fit_fetch(data)
    without = model.export(tmp_path / "a.ptc").plumed.read_text()
    assert model.export(tmp_path / "a.ptc", top=top, overwrite=True).plumed.read_text() == without


def test_chains_that_plumed_may_not_keep_together(misread, tmp_path):
    data = vp.load(misread / "two_chains/md.xtc", top=misread / "two_chains/md.gro")
    model = vp.VAMPNet(2, 1, seed=0, recipe="plain", max_steps=5).fit_fetch(data)
    with pytest.warns(vp.VAMPNetWarning, match="PLUMED keeps the chains together only"):
        model.export(tmp_path / "a.ptc")


def test_a_model_of_a_few_columns_computes_only_those(helix, tmp_path):
    data = vp.load(helix, features="torsions+contacts", columns=[100, 3, 40])
    model = vp.VAMPNet(2, 1, seed=0, recipe="plain", max_steps=5).fit_fetch(data)
    plumed = model.export(tmp_path / "a.ptc").plumed
    np.testing.assert_allclose(interpreted(plumed, helix[7]), data[0][7], atol=3e-4)
    assert len(plumed.read_text().splitlines()) < 15
    module = torch.jit.load(model.export(tmp_path / "b.ptc", inputs="positions").path)
    np.testing.assert_allclose(module(torch.tensor(helix.xyz[7])).detach(), model.transform(data)[0][7], atol=1e-4)
