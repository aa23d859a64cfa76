import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vampnet_plugin as vp
from vampnet_plugin.studies import ensemble
from vampnet_plugin.studies.ensemble_model import match_states


def make(n_runs=4, **options):
    return vp.VAMPNetEnsemble(vp.VAMPNet(3, 1, seed=0, max_steps=20), n_runs, **options)


@pytest.fixture(scope="module")
def frames(chain):
    return chain.trajectories[0]


@pytest.fixture(scope="module")
def result(frames):
    return make().fit_fetch(frames)


def failing_at(monkeypatch, call, error):
    calls, make_fit = [], ensemble.run_fit

    def fit(*arguments, **options):
        calls.append(None)
        if len(calls) == call:
            raise error
        return make_fit(*arguments, **options)

    monkeypatch.setattr(ensemble, "run_fit", fit)
    return calls


@given(st.permutations(range(5)))
def test_matching_undoes_a_permutation(order):
    memberships = np.random.default_rng(0).dirichlet(np.full(5, 0.2), 200)
    columns, overlaps = match_states(memberships[:, order], memberships)
    assert columns.tolist() == order
    np.testing.assert_allclose(overlaps, 1)


def test_the_papers_protocol(chain, frames):
    result = make(20, success=lambda model: model.timescales()[0] > 20).fit_fetch(frames)
    scores = sorted(model.history.completed_score for model in result.models.values())
    assert sorted(result.validation_scores.runs) == scores[1:-1]
    assert len(set(scores)) == 20
    assert (result.success_rate, result.rate(lambda model: False)) == (1, 0)
    assert result.reproducibility.min() > 0.95
    np.testing.assert_allclose(result.timescales().mean, chain.timescales, rtol=0.25)
    np.testing.assert_allclose(result.ck_test().estimates[1], result.koopman_matrix.mean)
    assert result.ck_test().passed is None
    assert "run-to-run spread" in repr(result)


def test_arbitrary_states_are_not_reproducible(frames):
    result = vp.VAMPNetEnsemble(vp.VAMPNet(6, 1, seed=0), 5).fit_fetch(
        np.hstack([frames, np.random.default_rng(0).normal(size=(15_000, 5))])
    )
    assert result.reproducibility.min() < 0.8


def test_results_do_not_depend_on_n_jobs(frames, result):
    np.testing.assert_array_equal(make(n_jobs=2).fit_fetch(frames).koopman_matrix.runs, result.koopman_matrix.runs)


def test_a_failed_run_loses_no_other(frames, monkeypatch):
    failing_at(monkeypatch, 2, RuntimeError("out of luck"))
    with pytest.warns(vp.VAMPNetWarning, match="1 of 4 runs failed.*out of luck"):
        result = make(success=lambda model: True).fit_fetch(frames)
    assert (list(result.models), list(result.failures), result.success_rate) == ([0, 2, 3], [1], 0.75)


def test_an_interrupted_ensemble_resumes(frames, result, tmp_path, monkeypatch):
    calls, estimator = failing_at(monkeypatch, 3, KeyboardInterrupt), make(folder=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(frames)
    assert list(estimator.fetch_model().models) == [0, 1]
    np.testing.assert_array_equal(
        make(folder=tmp_path).fit_fetch(frames).koopman_matrix.runs, result.koopman_matrix.runs
    )
    assert len(calls) == 5
    with pytest.raises(ValueError, match="other data"):
        make(folder=tmp_path).fit(frames + 1)
    with pytest.raises(ValueError, match="other settings"):
        make(folder=tmp_path).set_params(estimator__lagtime=2).fit(frames)
