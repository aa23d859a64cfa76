import re

import numpy as np
import pytest

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from benchmarks.conditions import MUTANT, labelled_pair, true_order


@pytest.mark.parametrize("rotate", [False, True])
def test_a_label_does_not_become_a_process(rotate, tmp_path):
    conditions, hidden = labelled_pair(MUTANT, 0, rotate)
    result = vp.compare_conditions(conditions, 3, 1, seed=0)
    order = true_order(result, conditions, hidden)
    assert result.hidden
    result.model.save(tmp_path / "model")
    for (name, data), states, matrix in zip(conditions.items(), hidden, (kt.THREE, MUTANT), strict=True):
        assert np.mean(vp.load_model(tmp_path / "model").dtrajs(data) == order[states]) > 0.995
        np.testing.assert_allclose(
            result.conditions[name].prior.timescales(), kt.Case([], [], matrix).timescales, rtol=0.2
        )
    truth, found = kt.stationary(MUTANT) - kt.stationary(kt.THREE), result.difference("stationary_distribution")
    assert ((found.low[order] < truth) & (truth < found.high[order])).all()
    assert result.difference("mfpt").is_significant[order[0], order[2]]
    assert vp.write_report(result, tmp_path / "report.html").read_text().count("<img") == 6


def test_a_state_that_one_condition_never_visits(chain):
    rng = np.random.default_rng(1)
    short = kt.blobs(kt.simulate(kt.TWO, 6000, 1, rng)[0], rng)
    with pytest.warns(vp.VAMPNetWarning, match="'mutant' never visits state 2"):
        result = vp.compare_conditions({"wild": chain.trajectories, "mutant": short}, 3, 1)
    assert (result.unvisited, result.hidden) == ({"wild": [], "mutant": [2]}, [])
    assert "never visited" in repr(result)
    assert re.search(r"passage 0 → 2 .*at least .*at least \+", repr(result))
    assert result.difference("stationary_distribution").high[2] < 0
    assert np.isnan(result.difference("free_energies").low[2])
    shares = np.mean([each.prior.stationary_distribution for each in result.conditions.values()], axis=0)
    np.testing.assert_allclose(result.model.moments.overlap.sum(axis=1), shares, atol=0.02)
    for quantity in ("stationary_distribution", "free_energies", "mfpt"):
        assert vp.plots.conditions(result, quantity=quantity).get_legend() is not None


def test_conditions_must_match(chain):
    with pytest.raises(ValueError, match="two or more"):
        vp.compare_conditions({"wild": chain.trajectories})
    with pytest.raises(ValueError, match=r"condition 'b'.*time steps"):
        vp.compare_conditions({name: vp.load(chain.trajectories, timestep=step) for name, step in (("a", 1), ("b", 2))})
