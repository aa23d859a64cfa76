import mdtraj as md
import numpy as np
import pytest
import torch
from torch import nn

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from vampnet_plugin.fitting import rule
from vampnet_plugin.training import settings


@pytest.fixture(scope="module")
def chosen(chain):
    return vp.VAMPNet(seed=0).fit_fetch(chain.trajectories)


def test_a_chain_gets_its_states(chain, chosen, tmp_path):
    assert (chosen.n_states, chosen.lagtime, chosen.choice.has_levelled) == (3, 5, True)
    np.testing.assert_allclose(chosen.timescales(), chain.timescales, rtol=0.1)
    assert [size for size, _, _ in chosen.choice.runners_up] == [2, 4]
    chosen.save(tmp_path / "model")
    assert vp.load_model(tmp_path / "model").choice == chosen.choice


def test_the_seed_changes_the_network_and_not_the_choice(chain, chosen):
    other = vp.VAMPNet(seed=5).fit_fetch(chain.trajectories)
    assert (other.choice, other.settings["seed"]) == (chosen.choice, 5)
    assert not np.array_equal(other.koopman_matrix, chosen.koopman_matrix)


@pytest.mark.parametrize(("given", "expected"), [({"n_states": 2}, (2, 5)), ({"lagtime": 3}, (3, 3))])
def test_either_may_be_given(chain, given, expected):
    model = vp.VAMPNet(seed=0, **given).fit_fetch(chain.trajectories)
    assert (model.n_states, model.lagtime) == expected


def test_the_figure_shows_the_numbers_of_the_text(chosen):
    labels = [text.get_text().split("\n") for text in vp.plots.choice(chosen.choice).texts]
    overlap, fastest = labels[chosen.n_states - 2]
    assert f"at least {overlap}" in chosen.choice.reasons[0]
    assert f"is {fastest} frames" in chosen.choice.reasons[0]


@pytest.mark.parametrize(
    ("timescales", "run_length", "lag"),
    [
        ([3789, 20, 6.5, 0.5], 250_000, 5),
        ([2000, 900, 80], 600, 20),
        ([2000, 900, 80], 100, 5),
        ([12, 0.3], 1000, 2),
        ([0.4], 1000, 1),
    ],
)
def test_the_lag_resolves_whatever_lasts(timescales, run_length, lag):
    assert rule.training_lag(np.array(timescales, dtype=float), run_length) == lag


def test_the_finest_level_that_lasts_and_is_agreed_on_wins():
    levels = [rule.Level(*each) for each in [(2, 0.99, 900), (3, 0.5, 300), (4, 0.95, 40), (5, 0.95, 3)]]
    assert [rule.finest_agreed(levels, shortest) for shortest in (1, 5, 100, 1000)] == [5, 4, 2, 1]


def _process(timescale, n_events, share, correlation):
    return rule.Process(timescale, timescale, n_events > 10, n_events, [0], share, correlation)


@pytest.mark.parametrize(
    ("slowest", "is_left_out"),
    [
        (_process(130, 5, share=0.3, correlation=0.2), True),
        (_process(130, 5, share=0.3, correlation=0.8), False),  # it gets a state of its own
        (_process(130, 5, share=0.9, correlation=0.2), False),  # the agreed states show it
        (_process(130, 50, share=0.3, correlation=0.2), False),  # it is often seen, so it was memorised
    ],
)
def test_only_a_rare_process_without_a_state_counts_as_left_out(slowest, is_left_out):
    processes = [slowest, _process(60, 50, share=1.0, correlation=0.0), _process(20, 5, share=0.0, correlation=0.0)]
    assert rule.left_out(processes, 5, rule.hidden_slowest(processes, 5)) is (slowest if is_left_out else None)


def test_the_second_search_does_not_excuse_a_process_for_its_few_events():
    unconfirmed = _process(130, 5, share=0.0, correlation=0.7)
    confirmed = unconfirmed._replace(is_confirmed=True)
    assert rule.hidden_slowest([unconfirmed], 5) is unconfirmed
    assert rule.hidden_slowest([unconfirmed], 5, is_second_search=True) is None
    assert rule.hidden_slowest([confirmed], 5, is_second_search=True) is confirmed


def test_a_process_that_was_left_out_is_warned_of(chain, monkeypatch, tmp_path):
    monkeypatch.setattr(rule, "left_out", lambda *_: _process(130, 5, share=0.3, correlation=0.2))
    with pytest.warns(vp.VAMPNetWarning, match="may lack the slowest process.* about 130 frames"):
        vp.VAMPNet(seed=0).fit_fetch(chain.trajectories).save(tmp_path / "model")
    assert vp.load_model(tmp_path / "model").choice.left_out_timescale == 130


@pytest.mark.filterwarnings("ignore::vampnet_plugin.VAMPNetWarning")
@pytest.mark.parametrize("seed", range(3))
def test_an_excursion_of_one_run_does_not_hide_what_all_runs_show(seed):
    rng = np.random.default_rng(seed)
    states = kt.simulate(kt.chain([[0, 0.02], [0.02, 0]]), 2000, 10, rng)
    data = [np.column_stack([run, rng.normal(size=2000)]) for run in kt.blobs(states, rng)]
    data[3][700:1300, 2] += 10
    model = vp.VAMPNet(seed=0).fit_fetch(data)
    *excursion, common = model.timescales()
    assert common == pytest.approx(-1 / np.log(0.96), rel=0.2)
    assert 300 < (excursion[0] if excursion else model.choice.left_out_timescale) < 1200


def test_folds_give_the_same_result_on_any_number_of_cores(monkeypatch):
    scarce, threads = kt.lingering(2, slow=200, n_features=60), torch.get_num_threads()
    here = vp.VAMPNet(2, 5, seed=0).fit_fetch(scarce)
    monkeypatch.setattr(settings, "WORKER_START_SECONDS", 0.0)
    torch.set_num_threads(2)
    try:
        spread = vp.VAMPNet(2, 5, seed=0).fit_fetch(scarce)
    finally:
        torch.set_num_threads(threads)
    assert spread.held_out.n_networks == 5
    np.testing.assert_array_equal(spread.held_out.samples, here.held_out.samples)


def test_a_users_lobe_is_trained_at_the_chosen_lag(chain):
    lobe = nn.Sequential(nn.Linear(2, 7), nn.Tanh(), nn.Linear(7, 3))
    model = vp.VAMPNet(3, seed=0, lobe=lobe).fit_fetch(chain.trajectories)
    assert model.activations(chain.trajectories[0], layer=1).shape[1] == 7
    np.testing.assert_allclose(model.timescales(), chain.timescales, rtol=0.1)


def test_alanine_dipeptide(ala2):
    np.testing.assert_allclose(vp.VAMPNet(seed=0).fit_fetch(ala2).timescales(), [3789, 20.6, 6.5], rtol=0.1)


def test_overlapping_states_get_the_true_timescale():
    rng = np.random.default_rng(0)
    matrix = kt.chain([[0, 0.0003, 0], [0.0003, 0, 0.04], [0, 0.04, 0]])
    states = kt.simulate(matrix, 50_000, 4, rng)
    data = list(kt.blobs(states, rng, spread=0.28))
    model, truth = vp.VAMPNet(seed=0).fit_fetch(data), kt.Case(data, states, matrix).timescales[0]
    low, high = model.bootstrap(data).interval()
    assert (model.n_states, model.choice.has_levelled) == (3, True)
    assert 1.3 * model.plain.timescales()[0] < low[0] < truth < high[0]


def test_spare_states_that_memorise_seldom_hide_a_real_process():
    models = [vp.VAMPNet(seed=0).fit_fetch(kt.lingering(seed, slow=200, n_features=60)) for seed in range(5)]
    assert not any(model.confirmed[1:].any() for model in models)
    assert sum(model.confirmed[:1].any() and 100 < model.timescales()[0] < 300 for model in models) >= 4


def test_memorised_processes_get_no_states():
    with pytest.warns(vp.VAMPNetWarning, match="No slow process"):
        assert vp.VAMPNet(seed=0).fit_fetch(kt.lingering(0, n_features=60)).n_states == 1


def test_a_single_state_has_the_chosen_lag():
    with pytest.warns(vp.VAMPNetWarning, match="No slow process"):
        model = vp.VAMPNet(seed=0).fit_fetch(kt.lingering(0, n_features=60, timescale=60))
    assert (model.lagtime, model.choice.lagtime, model.kinetic_model.n_pairs) == (5, 5, 50 * 195)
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
    assert (
        vp.load(frame, features="auto", selection="protein").n_features == 48 * 47 // 2 + 888 + 2 * 8
    )  # and 8 prolines


def test_the_report_shows_the_gap_after_the_last_process(tmp_path):
    matrix = kt.chain([[0, 0.002, 0], [0.002, 0, 0.15], [0, 0.15, 0]])  # states 1 and 2 exchange too fast to be kept
    rng = np.random.default_rng(0)
    data = list(kt.blobs(kt.simulate(matrix, 5000, 10, rng), rng))
    model = vp.VAMPNet(lagtime=2, seed=0).fit_fetch(data)
    assert model.n_states == 2
    assert model.choice.next_timescale == pytest.approx(kt.Case([], [], matrix).timescales[1], rel=0.2)
    assert "Within the states, the slowest process" in vp.write_report(model, data, tmp_path / "page.html").read_text()
