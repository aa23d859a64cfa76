"""A GPU must give what the CPU gives. CI leaves these out; run them with ``make test-gpu``."""

import os

import numpy as np
import pytest
import torch
from torch import nn

import vampnet_plugin as vp
from benchmarks import known_truth as kt

DEVICE = os.environ.get("VAMPNET_DEVICE", "cuda")


def device_of(model):
    return next(model.network.lobes.parameters()).device.type


@pytest.fixture(scope="module")
def model(chain):
    return vp.VAMPNet(3, 1, seed=0, device=DEVICE).fit_fetch(chain.trajectories)


def test_a_fit(chain, chain_model, model):
    assert device_of(model) == DEVICE
    np.testing.assert_allclose(model.timescales(), chain_model.timescales(), rtol=0.03)


def test_a_fit_with_no_settings(chain):
    assert vp.VAMPNet(seed=0, device=DEVICE).fit_fetch(chain.trajectories).n_states == 3


def test_wide_data():
    data = kt.lingering(0, slow=300, n_features=600)
    ours, on_cpu = (vp.VAMPNet(2, 5, seed=0, device=device).fit_fetch(data) for device in (DEVICE, "cpu"))
    assert np.mean(np.concatenate(ours.dtrajs(data)) == np.concatenate(on_cpu.dtrajs(data))) > 0.95


def test_a_users_lobe(chain):
    torch.manual_seed(0)
    lobe = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 20), nn.ELU(), nn.Linear(20, 3))
    model = vp.VAMPNet(3, 1, seed=0, lobe=lobe, device=DEVICE).fit_fetch(chain.trajectories)
    assert (device_of(model), next(lobe.parameters()).device.type) == (DEVICE, "cpu")
    np.testing.assert_allclose(model.timescales(), chain.timescales, rtol=0.15)


def test_an_ensemble_that_resumes(chain, tmp_path):
    ensemble = vp.VAMPNetEnsemble(vp.VAMPNet(3, 1, seed=0, device=DEVICE), n_runs=2, folder=tmp_path)
    first, resumed = (ensemble.fit_fetch(chain.trajectories).timescales().mean for _ in range(2))
    np.testing.assert_allclose(first, chain.timescales, rtol=0.15)
    np.testing.assert_allclose(resumed, first)


@pytest.mark.parametrize("device", ["cpu", DEVICE])
def test_a_saved_model_opens_on_either_device(chain, model, tmp_path, device):
    model.save(tmp_path / "model")
    loaded, frames = vp.load_model(tmp_path / "model", device=device), chain.trajectories[0]
    assert device_of(loaded) == device
    np.testing.assert_allclose(loaded.transform(frames), model.transform(frames), atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_an_export_runs_on_the_cpu(chain, model, tmp_path):
    module, frames = torch.jit.load(model.export(tmp_path / "model.ptc").path), chain.trajectories[0][:100]
    np.testing.assert_allclose(module(torch.tensor(frames).float()), model.transform(frames), atol=1e-3)
    assert device_of(model) == DEVICE
