import json
import re

import numpy as np
import pytest
import torch

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from benchmarks import proteins
from vampnet_plugin.cli import main
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.training.batches import pair_set
from vampnet_plugin.training.inputs import Inputs
from vampnet_plugin.training.measure.measurement import measure
from vampnet_plugin.training.measure.uncertainty import correlation_times


def test_correlation_times_are_those_of_the_process():
    memories, arrays = np.array([0.0, 0.5, 0.9]), np.random.default_rng(0).normal(size=(200, 300, 3))
    for frame in range(1, 300):
        arrays[:, frame] = memories * arrays[:, frame - 1] + np.sqrt(1 - memories**2) * arrays[:, frame]
    pairs, inputs = Pairs([300] * 200, 1), Inputs(Frames(list(arrays)), np.zeros(3), np.ones(3), torch.device("cpu"))
    found = correlation_times(pair_set(inputs, pairs, None, 10**6, np.random.default_rng(0)), pairs)
    distances = np.abs(np.arange(20)[:, None] - np.arange(20))
    np.testing.assert_allclose(found, [(memory**distances).sum() / 20 for memory in memories], rtol=0.1)


def test_plentiful_data_is_confirmed_by_one_network(chain, chain_model):
    assert chain_model.confirmed.all()
    assert chain_model.held_out.n_networks == 1
    np.testing.assert_allclose(chain_model.held_out_timescales, chain.timescales, rtol=0.3)
    result = chain_model.bootstrap(chain.trajectories)
    np.testing.assert_allclose(
        result.interval(), np.quantile(result.timescales()[1], [0.025, 0.975], axis=0), rtol=0.02
    )


# The corrected estimate rests on later times, so on unseen data it is noisier than the plain one.
@pytest.mark.parametrize(("memory", "longest"), [("no", 40), ("auto", 60)])
def test_memorised_timescales_are_not_reported_as_found(tmp_path, capsys, memory, longest):
    np.savez(tmp_path / "data.npz", *kt.lingering(0, n_features=100))
    options = ["--states", "3", "--lag", "5", "--memory", memory, "--out", str(tmp_path)]
    assert main(["fit", str(tmp_path / "data.npz"), *options]) == 0
    summary, output = json.loads((tmp_path / "summary.json").read_text()), capsys.readouterr()
    assert summary["confirmed"] == [False, False]
    assert all(10 < time < longest for time in summary["held_out_timescales_frames"])
    assert all(low < 30 < high for low, high in summary["timescales_frames_95"])
    assert output.out.count("not confirmed") == 2
    assert re.search("Timescale 1 is not confirmed.*Timescale 2 is not confirmed", summary["warnings"][-1])


def _is_told_from_memorised_processes(seed):
    data = kt.lingering(seed, slow=200, n_features=60, n_trajectories=100)  # about fifty passages
    model = vp.VAMPNet(3, 5, seed=0).fit_fetch(data)
    low, high = model.bootstrap(data).interval()
    if model.confirmed[1]:  # which can be right, since every feature does decay in 30 frames
        assert low[1] < 30 < high[1]
        assert model.timescales()[1] < 2 * 30
    return model.confirmed[0] and 80 < low[0] < 200 < high[0] and low[1] < 30 < high[1]


def test_a_real_process_among_memorisable_features_is_usually_confirmed():
    assert sum(map(_is_told_from_memorised_processes, range(5))) >= 4


def test_plentiful_data_gets_no_noise_that_would_blur_a_nonlinear_process():
    case = kt.generate("shells in 20 noise features with memory", 0)  # here heavy noise suits a linear model by luck
    model = vp.VAMPNet(3, 1, seed=0).fit_fetch(case.trajectories)
    np.testing.assert_allclose(model.timescales(), case.timescales, rtol=0.1)


def test_measuring_leaves_its_input_as_it_is():
    (frames,) = kt.generate("parity", 0).trajectories[:1]  # only a product of features shows its process
    n, pairs = frames.shape[1], Pairs([len(frames)], 1)
    inputs = Inputs(Frames([frames]), frames.mean(0), 1 / frames.std(0), torch.device("cpu"))
    pool = pair_set(inputs, pairs, None, 10**6, np.random.default_rng(0))
    before = pool.frames()
    assert measure(pool, pairs, 1, may_add=True, may_drop=True).pool.inputs.n_features > n
    assert torch.equal(pool.frames(), before)


def test_the_units_of_a_feature_cannot_hide_it():
    data = [values * np.logspace(-3, 3, 60) for values in kt.lingering(0, slow=200, n_features=60)]
    model = vp.VAMPNet(2, 5, seed=0).fit_fetch(data)
    assert model.held_out_timescales[0] == pytest.approx(200, rel=0.5)


@pytest.mark.usefixtures("shared")
def test_trypsin_binds_whatever_the_seed():
    data = proteins.load("trypsin", "ligand_contacts")
    models = [vp.VAMPNet(5, 5, seed=0).fit_fetch(data), proteins.network(data, 5, 1)]
    states = [np.concatenate(model.dtrajs(data)) for model in models]
    for frames in proteins.bound_and_unbound():
        assert max(proteins.jaccard(states[0] == state, frames) for state in range(5)) > 0.7
    assert proteins.overlap(*states, 5) > 0.85
    assert models[0].timescales()[0] == pytest.approx(models[1].timescales()[0], rel=0.3)
    assert len(models[0].warnings) <= 4
    populations = np.array(models[0].bootstrap(data).evaluate_samples("stationary_distribution"))
    assert 0 <= populations.min() < populations.max() <= 1


@pytest.mark.usefixtures("shared")
def test_the_pentapeptide_matches_its_reference_msm():
    times = proteins.network(proteins.load("pentapeptide", "torsions"), 5, 0).timescales()
    assert times[0] > proteins.PENTAPEPTIDE[0]
    np.testing.assert_allclose(times[1:], proteins.PENTAPEPTIDE[1:], rtol=0.1)
