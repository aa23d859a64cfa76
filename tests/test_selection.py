import numpy as np
import pytest
from deeptime.clustering import KMeans, RegularSpace
from deeptime.decomposition import VAMP
from hypothesis import given
from hypothesis import strategies as st

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.studies.comparison import Comparison, make_folds


@given(st.lists(st.integers(300, 3000), min_size=1, max_size=30), st.integers(2, 5))
def test_folds_share_no_frame(lengths, n_folds):
    tested = [np.zeros(length) for length in lengths]
    for train, test in make_folds(Pairs(lengths, 2), n_folds, np.random.default_rng(0)):
        used = [np.zeros(length) for length in lengths]
        for trajectory, rows in train + test:
            used[trajectory][rows] += 1
        for trajectory, rows in test:
            tested[trajectory][rows] += 1
        assert np.concatenate(used).max() == 1
    assert np.concatenate(tested).max() == 1
    assert np.concatenate(tested).mean() > 0.98


def test_all_methods_reach_the_chains_score(chain):
    fitted = KMeans(4, fixed_seed=1, n_jobs=1).fit_fetch(chain.trajectories[0])
    others = {
        "truth": chain.hidden,
        "fitted": fitted,
        "unfitted": KMeans(5, fixed_seed=1, n_jobs=1),
        "spaced": RegularSpace(0.6),
    }
    result = vp.compare(chain.trajectories, 1, [2, 3], dim=2, msm_states=[10], clusterings=others, n_folds=3)
    truth = np.square(np.linalg.eigvals(chain.transition_matrix)).sum()
    (spaced,) = (key for key in result.scores if key[0] == "spaced")
    assert spaced[1] > 3
    for key in [("vampnet", 3), ("msm", 3), ("msm", 10), ("truth", 3), ("fitted", 4), ("unfitted", 5), spaced]:
        assert result.scores[key].mean() == pytest.approx(truth, abs=0.02)
        np.testing.assert_allclose(result.timescales[key].mean(axis=0), chain.timescales, rtol=0.1)
    np.testing.assert_allclose(result.scores["msm", 3], result.scores["truth", 3], atol=1e-3)
    assert result.scores["vampnet", 2].max() < 2
    assert "'truth' were given" in repr(result)
    drawn = {bars.get_label(): bars.lines[0].get_ydata() for bars in vp.plots.comparison(result).containers}
    assert len(drawn) == 6
    np.testing.assert_allclose(drawn["msm"][-2:].astype(float), truth, atol=0.02)


def test_table_and_figure_agree_when_one_fold_is_unlike_the_others():
    folds = {("vampnet", 2): np.array([[0.1], [0.7], [0.8]])}
    per_fold = {("vampnet", 2): np.array([1.0, 2.0, 9.0])}
    result = Comparison(per_fold, folds, folds, per_fold, lagtime=1, dim=1, timestep_ps=None, predefined=[])
    table = result.table()
    printed = dict(zip(table.header, table.rows[0], strict=True))
    for quantity, median in (("squared_singular_values", 0.7), ("seconds", 2.0)):
        (line,) = vp.plots.comparison(result, quantity=quantity).lines
        assert line.get_ydata()[0] == float(printed[quantity.replace("_", " ")]) == median


def test_either_method_can_win(chain):
    rng = np.random.default_rng(0)
    shells = kt.shells(kt.simulate(kt.TWO, 20_000, 1, rng)[0], rng)
    assert vp.compare(shells, 1, 2, n_folds=3).verdict(("msm", 2)).startswith("loses")
    assert (
        vp.compare(chain.trajectories[0], 1, 2, dim=2, msm_states=[6], n_folds=3).verdict(("msm", 6)).startswith("wins")
    )


def test_noise_scores_nothing_on_held_out_data():
    result = vp.compare(np.random.default_rng(0).normal(size=(3000, 150)), 1, 3, msm_states=[40], n_folds=3)
    assert result.squared_singular_values["msm", 40].sum(axis=1).min() > 0.05
    assert max(scores.mean() for scores in result.scores.values()) < 1.02


def test_a_scan_suggests_the_chains_states(chain):
    result = vp.scan(chain.trajectories, [1, 4], [2, 5], depths=[2, 3], n_runs=1)
    assert (result.suggested_lagtime, result.suggested_n_states, len(result.models)) == (1, 3, 8)
    for against in ("lagtime", "n_states", "depth"):
        assert vp.plots.scan(result, against=against).lines
    slowest = [times[0] for times in result.spectra().values()]
    np.testing.assert_allclose(vp.plots.scan(result).lines[0].get_ydata(), slowest)
    assert list(vp.plots.success_rates(result, lambda model: model.lagtime == 1).lines[0].get_ydata()) == [1, 0]


def test_a_scan_waits_for_convergence():
    rng = np.random.default_rng(0)
    noisy = kt.simulate(kt.chain([[0, 0.001], [0.001, 0]]), 200_000, 1, rng)[0] + 0.22 * rng.normal(size=200_000)
    plain = vp.VAMPNet(memory=False)
    assert vp.scan(noisy, [1, 4], 2, n_runs=1, estimator=plain).suggested_lagtime is None
    assert vp.scan(noisy, [1, 10, 150, 200], 2, n_runs=1, estimator=plain).suggested_lagtime == 150
    assert vp.scan(noisy, [1, 4], 2, n_runs=1).suggested_lagtime == 1  # since the corrected timescales are level


def test_vampe_and_tica_are_deeptimes(chain):
    data = [values + np.random.default_rng(0).normal(size=values.shape) for values in chain.trajectories]
    result = vp.compare(data, 1, 3, tica=True, n_folds=2)
    segments = make_folds(Pairs([15_000] * 4, 1), 2, np.random.default_rng(0))[0]
    # Two components of two features span them both, whatever the ridge.
    seen, unseen = (VAMP(1).fit_fetch([data[index][rows] for index, rows in part]) for part in segments)
    assert result.scores["tica", 3][0] == pytest.approx(seen.score(2, test_model=unseen), abs=1e-6)
    assert result.vampe_scores["tica", 3][0] == pytest.approx(seen.score("E", test_model=unseen), abs=1e-6)
    assert "held-out VAMP-E" in repr(result)
    assert "vampnet 3" in result.verdict(("tica", 3), "VAMPE")
