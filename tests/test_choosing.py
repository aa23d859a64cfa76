from unittest.mock import Mock

import mdtraj as md
import numpy as np
import pytest
from torch import nn

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from vampnet_plugin.training import judging, protocol


@pytest.fixture(scope="module")
def chosen(chain):
    return vp.VAMPNet(seed=0).fit_fetch(chain.trajectories)


def test_a_chain_gets_its_states(chain, chosen, tmp_path):
    assert (chosen.n_states, chosen.lagtime, chosen.choice.has_levelled) == (3, 1, True)
    np.testing.assert_allclose(chosen.timescales(), chain.timescales, rtol=0.1)
    assert [size for size, _, _ in chosen.choice.runners_up] == [2, 4]
    chosen.save(tmp_path / "model")
    assert vp.load_model(tmp_path / "model").choice == chosen.choice


def test_the_seed_changes_the_network_and_not_the_choice(chain, chosen):
    other = vp.VAMPNet(seed=5).fit_fetch(chain.trajectories)
    assert (other.choice, other.settings["seed"]) == (chosen.choice, 5)
    assert not np.array_equal(other.koopman_matrix, chosen.koopman_matrix)


@pytest.mark.parametrize(("given", "expected"), [({"n_states": 2}, (2, 1)), ({"lagtime": 3}, (3, 3))])
def test_either_may_be_given(chain, given, expected):
    model = vp.VAMPNet(seed=0, **given).fit_fetch(chain.trajectories)
    assert (model.n_states, model.lagtime) == expected


@pytest.mark.parametrize("options", [{"seed": 0}, {"seed": 1}, {"seed": 0, "shared_lobes": False}])
def test_the_model_is_that_of_the_chosen_settings_and_no_work_is_repeated(options, monkeypatch):
    scarce = kt.lingering(2, slow=200, n_features=60, n_trajectories=100)
    given = vp.VAMPNet(2, 5, **options).fit_fetch(scarce)
    measure, cross_validate = (Mock(wraps=each) for each in (protocol.measure, judging.cross_validated_moments))
    monkeypatch.setattr(protocol, "measure", measure)
    monkeypatch.setattr(judging, "cross_validated_moments", cross_validate)
    chosen = vp.VAMPNet(lagtime=5, **options).fit_fetch(scarce)
    np.testing.assert_array_equal(chosen.koopman_matrix, given.koopman_matrix)
    np.testing.assert_array_equal(chosen.held_out_timescales, given.held_out_timescales)
    assert (chosen.held_out.n_networks, chosen.warnings) == (5, given.warnings)
    assert (measure.call_count, cross_validate.call_count) == (2, 2)  # for the scan and for the model


def test_a_users_lobe_is_trained_at_the_chosen_lag(chain):
    lobe = nn.Sequential(nn.Linear(2, 7), nn.Tanh(), nn.Linear(7, 3))
    model = vp.VAMPNet(3, seed=0, lobe=lobe).fit_fetch(chain.trajectories)
    assert model.activations(chain.trajectories[0], layer=1).shape[1] == 7
    np.testing.assert_allclose(model.timescales(), chain.timescales, rtol=0.1)


def test_alanine_dipeptide(ala2):
    np.testing.assert_allclose(vp.VAMPNet(seed=0).fit_fetch(ala2).timescales(), [3789, 20.6, 6.5], rtol=0.1)


def test_where_no_lag_levels_off_the_interval_reaches_the_truth():
    rng = np.random.default_rng(0)
    matrix = kt.chain([[0, 0.0003, 0], [0.0003, 0, 0.04], [0, 0.04, 0]])
    states = kt.simulate(matrix, 50_000, 4, rng)
    data = list(kt.blobs(states, rng, spread=0.28))
    with pytest.warns(vp.VAMPNetWarning, match="No lag levels off.*lower bounds"):
        model = vp.VAMPNet(seed=0).fit_fetch(data)
    truth = kt.Case(data, states, matrix).timescales[0]
    assert model.n_states == 3
    assert 1.3 * model.timescales()[0] < truth < model.bootstrap(data).interval()[1][0]


@pytest.mark.parametrize("seed", [1, 3])
def test_spare_states_that_memorise_do_not_hide_a_real_process(seed):
    model = vp.VAMPNet(seed=0).fit_fetch(kt.lingering(seed, slow=200, n_features=60))
    assert (model.n_states, model.confirmed.tolist()) == (2, [True])
    assert model.timescales()[0] == pytest.approx(200, rel=0.5)
    assert "memorise" in model.choice.reasons[0]


def test_memorised_processes_get_no_states():
    with pytest.warns(vp.VAMPNetWarning, match="No slow process"):
        assert vp.VAMPNet(seed=0).fit_fetch(kt.lingering(0, n_features=60)).n_states == 1


def test_a_single_state_has_the_chosen_lag_after_a_longer_one_was_tried():
    with pytest.warns(vp.VAMPNetWarning, match="No slow process"):
        model = vp.VAMPNet(seed=0).fit_fetch(kt.lingering(0, n_features=60, timescale=60))
    assert (model.lagtime, model.choice.lagtime, model.moments.n_pairs) == (1, 1, 50 * 199)
    assert "1 state," in repr(model)


def test_noise_gets_no_states():
    noise = np.random.default_rng(0).normal(size=(10_000, 4))
    with pytest.warns(vp.VAMPNetWarning, match="No slow process"):
        model = vp.VAMPNet(seed=0).fit_fetch(noise)
    assert (model.n_states, model.timescales().size, model.transform(noise[:2]).tolist()) == (1, 0, [[1], [1]])
    with pytest.raises(ValueError, match="single state"):
        model.bootstrap(noise)


@pytest.mark.parametrize(
    ("path", "kinds", "what"),
    [
        ("pentapeptide/pentapeptide.pdb", ["torsions"], "peptide"),
        ("trypsin/trypsin.pdb", ["ligand_contacts"], "ligand"),
        ("awkward/dimer.gro", ["contacts"], "complex"),
        ("ntl9_go/ntl9.pdb", ["contacts"], "protein"),
    ],
)
def test_features_suit_the_system(shared, path, kinds, what):
    data = vp.load(shared / path, features="auto")
    assert [block.kind for block in data.provenance.featurizer.blocks] == kinds
    assert what in repr(data)


def test_a_large_protein_gets_few_features(shared):
    frame = md.load(str(shared / "trypsin/trypsin.pdb"))
    assert vp.load(frame, features="auto", selection="protein").n_features == 48 * 47 // 2 + 888
