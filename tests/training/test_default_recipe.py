from dataclasses import replace

import numpy as np
import pytest
import torch

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from benchmarks import systems
from benchmarks.peers import grid_msm
from vampnet_plugin.training import settings
from vampnet_plugin.training.recipes import PLAIN


@pytest.mark.parametrize(
    "name",
    [
        "1 % state",
        "hidden 1 % state, rotated",
        "hidden 1 % core, rotated",
        "1 % flower",
        "parity",
        "driven cycle",
        "20-frame trajectories",
        "300 noise features",
        "shells in 20 noise features with memory",
        "scales 1e-3 to 1e6",
        "2 of 200 features",
    ],
)
def test_known_truth(name):
    case = kt.generate(name, seed=11)
    model = vp.VAMPNet(case.n_states, 1, seed=0).fit_fetch(case.trajectories)
    ideal = systems.timescales_of([np.eye(case.n_states)[states] for states in case.hidden], 1)
    np.testing.assert_allclose(model.timescales(), ideal, rtol=0.06)
    assert model.warnings == []


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        pytest.param("shells in 20 noise features, rotated", 4, id="outside the main components"),
        pytest.param("hidden 1 % core, rotated", 5, id="weaker than chance in a batch"),
    ],
)
def test_a_process_behind_another_is_found(name, seed):
    case = kt.generate(name, seed=seed)
    model = vp.VAMPNet(3, 1, seed=seed).fit_fetch(case.trajectories)
    ideal = systems.timescales_of([np.eye(3)[states] for states in case.hidden], 1)
    np.testing.assert_allclose(model.timescales(), ideal, rtol=0.06)


@pytest.mark.parametrize(("name", "n_states"), [("double_well", 3), ("folding_model", 2)])
def test_toy_systems_match_a_fine_msm(name, n_states):
    (frames,), lagtime, _ = getattr(systems, name)()
    msm, (cells,) = grid_msm([frames if name == "double_well" else np.linalg.norm(frames, axis=1)], 200, lagtime)
    model = vp.VAMPNet(n_states, lagtime, seed=0).fit_fetch(frames)
    np.testing.assert_allclose(model.timescales(), msm.timescales(n_states - 1), rtol=0.05)
    reference = msm.eigenvectors_right()[np.searchsorted(msm.count_model.state_symbols, cells)]
    for process, function in enumerate(model.eigenfunctions(frames).T, start=1):
        assert abs(np.corrcoef(function, reference[:, process])[0, 1]) > 0.99
    assert model.ck_test(frames).passed
    assert model.to_msm(frames).timescales()[0] == pytest.approx(model.timescales()[0], rel=0.01)


def test_alanine_dipeptide(ala2_model):
    np.testing.assert_allclose(ala2_model.timescales(), [3789, 20.6, 6.5], rtol=0.07)
    assert ala2_model.events.entries[0] == 5
    assert [warning[:42] for warning in ala2_model.warnings] == ["Timescale 1 rests on few events: 5 entries"]


def test_ntl9_is_at_least_as_slow_as_the_40_state_msm():
    data = systems.ntl9().data
    model = vp.VAMPNet(5, 5, seed=0).fit_fetch(data)
    assert (model.plain.timescales(3) >= [42, 5.4, 4.2]).all()  # the MSM is a plain estimate too
    assert (model.timescales(2) >= model.plain.timescales(2)).all()
    assert model.to_msm(data).timescales()[0] == pytest.approx(model.timescales()[0], rel=0.01)


@pytest.mark.parametrize("n_features", [5, 400])
def test_pure_noise_is_flagged(n_features):
    noise = list(np.random.default_rng(0).normal(size=(50, 200, n_features)))
    with pytest.warns(vp.VAMPNetWarning, match="No slow process|overfits"):
        vp.VAMPNet(3, 1, seed=0).fit(noise)


def test_disconnected_sets_are_flagged_and_keep_their_proportions():
    rng = np.random.default_rng(0)
    data = [
        kt.blobs(states, rng) + offset
        for states, offset in zip(kt.simulate(kt.TWO, 8000, 4, rng), (0, 0, 0, 9), strict=True)
    ]
    with pytest.warns(vp.VAMPNetWarning, match="disconnected"):
        model = vp.VAMPNet(4, 1, seed=0).fit_fetch(data)
    np.testing.assert_allclose(model.timescales()[1:], 49.5, rtol=0.3)
    for koopman in (model, model.koopman(data, reversible=True)):
        assert koopman.stationary_distribution[2:].sum() == pytest.approx(0.25, abs=0.01)


def test_surplus_states_are_flagged(chain):
    with pytest.warns(vp.VAMPNetWarning, match="duplicates. Use n_states=3"):
        model = vp.VAMPNet(5, 1, seed=0).fit_fetch(chain.trajectories)
    np.testing.assert_allclose(model.timescales(2), chain.timescales, rtol=0.1)


def test_stopping_early_is_flagged(chain):
    with pytest.warns(vp.VAMPNetWarning, match="not converged.*max_steps"):
        vp.VAMPNet(3, 1, seed=0, max_steps=10).fit(chain.trajectories)


def test_overfitting_is_flagged():
    noise = list(np.random.default_rng(0).normal(size=(10, 100, 300)))
    with pytest.warns(vp.VAMPNetWarning, match="overfits"):
        vp.VAMPNet(3, 1, seed=0, recipe=replace(PLAIN, train_share=1.0)).fit(noise)


def test_data_too_large_to_keep_gives_the_same_model(chain, chain_model, monkeypatch):
    monkeypatch.setattr(settings, "RESIDENT_BYTES", 0)
    monkeypatch.setattr(settings, "KEPT_MEMBERSHIP_BYTES", -(10**12))
    model = vp.VAMPNet(3, 1, seed=0).fit_fetch(chain.trajectories)
    np.testing.assert_allclose(model.koopman_matrix, chain_model.koopman_matrix, atol=1e-4)


@pytest.mark.parametrize("seed", [2, 3])
def test_spare_states_leave_a_rare_state_whole(ala2, seed):
    (states,) = vp.VAMPNet(8, 5, seed=seed).fit_fetch(ala2).dtrajs(ala2)
    counts = np.bincount(states[(ala2.phi > 0) & (ala2.phi < 2) & (np.abs(ala2.psi) < 1.5)])
    assert counts.max() > 0.98 * counts.sum()


def test_of_very_many_features_those_with_memory_are_kept(chain, monkeypatch, tmp_path):
    monkeypatch.setattr(settings, "MOST_FEATURES", 50)
    monkeypatch.setattr(settings, "KEPT_FEATURES", 8)
    frames = np.insert(np.random.default_rng(0).normal(0, 100, (15_000, 60)), [17, 44], chain.trajectories[0], axis=1)
    model = vp.VAMPNet(3, 1, seed=0).fit_fetch(frames)
    assert np.mean(model.dtrajs(frames) == chain.hidden[0]) > 0.99
    model.save(tmp_path / "model")
    exported = torch.jit.load(model.export(tmp_path / "model.ptc").path)
    np.testing.assert_allclose(
        exported(torch.tensor(frames)), vp.load_model(tmp_path / "model").transform(frames), atol=1e-4
    )


def test_few_events_do_not_make_few_features_undersampled(shared):
    """The third process is in no linear feature, so only exploring finds it. A grid MSM at this lag gives 33."""
    first_run = systems.ala2_paper().data[:1]
    model = vp.VAMPNet(4, 5, seed=0).fit_fetch(first_run)
    assert model.plain.timescales()[2] == pytest.approx(33, rel=0.1)  # as the MSM, uncorrected for memory
