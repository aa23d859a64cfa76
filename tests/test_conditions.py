import re

import numpy as np
import pytest

import vampnet_plugin as vp
from benchmarks import generated
from benchmarks import known_truth as kt
from benchmarks.conditions import MUTANT, labelled_pair, true_order


@pytest.mark.parametrize("rotate", [False, True])
def test_a_label_does_not_become_a_process(rotate, tmp_path):
    conditions, hidden = labelled_pair(MUTANT, 0, rotate)
    with pytest.warns(vp.VAMPNetWarning, match="The network does not see"):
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
    assert re.search(rf"passage {order[0]} → {order[2]} .* \*\n", repr(result))
    energies = result.to_dataframe().query("quantity == 'free energy' and less.isna()")["estimate"].to_numpy()
    for own, matrix in zip(energies.reshape(2, 3), (kt.THREE, MUTANT), strict=True):
        np.testing.assert_allclose(own[order], -np.log(kt.stationary(matrix)), atol=0.3)
    for dots, states in zip(vp.plots.conditions(result).lines[1::2], hidden, strict=False):
        np.testing.assert_allclose(
            dots.get_ydata()[order], 100 * np.bincount(np.ravel(states)) / np.size(states), atol=5
        )
    assert vp.write_report(result, tmp_path / "report.html").read_text().count("<img") == 4 + 2 * 4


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
    np.testing.assert_allclose(result.model.sampled_moments.overlap.sum(axis=1), shares, atol=0.02)
    for quantity in ("stationary_distribution", "free_energies", "mfpt"):
        assert vp.plots.conditions(result, quantity=quantity).get_legend() is not None


def test_a_handful_of_frames_or_passages_is_never_significant():
    def visiting(n_visits, length, seed):
        states = kt.simulate(kt.TWO, 20_000, 1, np.random.default_rng(seed))[0]
        for start in np.linspace(500, 19_000, n_visits).astype(int):
            states[start : start + length] = 2
        return kt.blobs(states, np.random.default_rng(seed))

    conditions = {"often": visiting(60, 100, 0), "few passages": visiting(4, 40, 1), "few frames": visiting(15, 6, 2)}
    result = vp.compare_conditions(conditions, 3, 1)
    rare = int(result.conditions["few frames"].prior.stationary_distribution.argmin())
    for name in ("few passages", "few frames"):
        shares = result.difference("stationary_distribution", name)
        assert shares.high[rare] < 0
        assert not shares.is_significant[rare]
        times = result.difference("mfpt", name).is_significant
        assert not times[rare].any()
        assert not times[:, rare].any()
    assert "too few to call it significant" in repr(result)
    rows = result.to_dataframe().query("less == 'often' and quantity == 'population' and `index` == @rare")
    assert rows["high"].lt(0).tolist() == [True, True]
    assert not rows["significant"].any()
    assert not rows["well sampled"].any()


def test_conditions_are_corrected_for_memory_at_a_given_lag():
    result = vp.compare_conditions({seed: generated.blurred_switch(int(seed)).trajectories for seed in "01"}, 2, 2)
    for bootstrap in result.conditions.values():
        assert bootstrap.prior.timescales() == pytest.approx([99.5], rel=0.25)
    assert re.search(r"median \d+ frames, counted \d+ frames", repr(result))


def test_conditions_must_match(chain):
    with pytest.raises(ValueError, match="two or more"):
        vp.compare_conditions({"wild": chain.trajectories})
    with pytest.raises(ValueError, match=r"condition 'b'.*time steps"):
        vp.compare_conditions({name: vp.load(chain.trajectories, timestep=step) for name, step in (("a", 1), ("b", 2))})


def switch_beside_a_process(share, rng, n_frames=60_000):
    """A switch that is on for this share of the time, and an independent process."""
    switch = kt.simulate(kt.chain([[0, 0.06 * share], [0.06 * (1 - share), 0]]), n_frames, 1, rng)[0]
    return np.column_stack([switch, kt.simulate(kt.TWO, n_frames, 1, rng)[0]]) + 0.15 * rng.normal(size=(n_frames, 2))


@pytest.mark.parametrize("has_label", [False, True])
def test_a_switch_that_a_mutation_flips_is_no_label(has_label):
    rng = np.random.default_rng(0)
    raw = [
        np.column_stack([switch_beside_a_process(share, rng), has_label * share + 0.1 * rng.normal(size=60_000)])
        for share in (0.01, 0.99)
    ]
    result = vp.compare_conditions({"wild": raw[0], "mutant": raw[1]}, 4, 1)
    states = np.concatenate(result.model.dtrajs(raw))
    is_on = np.bincount(states, np.concatenate(raw)[:, 0], 4) / np.bincount(states, minlength=4) > 0.5
    assert result.difference("stationary_distribution").estimate[is_on].sum() == pytest.approx(0.98, abs=0.015)
    assert result.hidden == ["feature 2"] * has_label


def test_markovian_conditions_are_judged_apart(no_warnings):
    rng = np.random.default_rng(0)
    chains = {"slow": kt.chain([[0, 0.002], [0.004, 0]]), "fast": kt.chain([[0, 0.05], [0.05, 0]])}
    result = vp.compare_conditions({n: list(kt.blobs(kt.simulate(m, 20_000, 3, rng), rng)) for n, m in chains.items()})
    assert result.model.choice.has_levelled
    for name, matrix in chains.items():
        expected = kt.Case([], [], matrix).timescales
        np.testing.assert_allclose(result.conditions[name].prior.timescales(), expected, rtol=0.2)


@pytest.mark.filterwarnings("ignore::vampnet_plugin.VAMPNetWarning")
def test_two_real_peptides(shared, tmp_path):
    folder, order = shared / "asp7_glu7", ["N", "CA", "CB", "CG", "OD1", "OD2", "C", "O", "OXT"]
    with pytest.warns(vp.VAMPNetWarning, match="the atoms are in another order"):
        vp.load(folder / "asp7.xtc", top=folder / "asp7.pdb", features="torsions")
    atoms = [line for line in (folder / "asp7.pdb").read_text().splitlines() if line.startswith("ATOM")]
    atoms.sort(key=lambda line: (int(line[22:26]), order.index(line[12:16].strip())))
    (tmp_path / "asp7.pdb").write_text("\n".join(atoms))
    both = vp.load(folder / "*.xtc", top=[tmp_path / "asp7.pdb", folder / "glu7.pdb"], features="torsions")
    result = vp.compare_conditions({"asp7": both[:1], "glu7": both[1:]}, 2, 1)
    counted = [np.bincount(states, minlength=2) / len(states) for states in result.model.dtrajs(both)]
    assert result.hidden == []
    np.testing.assert_allclose(result.difference("stationary_distribution").estimate, counted[1] - counted[0], atol=0.1)


def test_differences_between_own_sets():
    rng = np.random.default_rng(0)
    rates = {"wild": 0.01, "mutant": 0.03}
    states = {name: kt.simulate(kt.chain([[0, rate], [0.02, 0]]), 50_000, 4, rng) for name, rate in rates.items()}
    result = vp.compare_conditions({name: list(kt.blobs(own, rng)) for name, own in states.items()}, 2, 1)
    source, target = ({name: list(own == state) for name, own in states.items()} for state in (0, 1))
    expected = {"mfpt": 100 / 3 - 100, "free_energies": -np.log(3), "stationary_distribution": [-4 / 15, 4 / 15]}
    for quantity, truth in expected.items():
        difference = result.difference(quantity, source=source, target=target)
        np.testing.assert_allclose(difference.estimate, truth, rtol=0.2)
        assert difference.is_significant.all()
    assert len(result.kinetics("mutant").mechanism(source["mutant"], target["mutant"]).paths) > 300
    with pytest.raises(ValueError, match="for each condition"):
        result.difference("mfpt", source=source["wild"], target=target)


def test_the_report_keeps_what_was_doubtful_in_any_conditions_data(chain, tmp_path):
    whole = vp.load(chain.trajectories[:2])
    with pytest.warns(vp.VAMPNetWarning, match="same frames"):
        doubled = vp.load([chain.trajectories[2], chain.trajectories[2].copy()], allow="copies")
    result = vp.compare_conditions({"wild": whole, "mutant": doubled}, 3, 1)
    assert "hold the same frames" in vp.write_report(result, tmp_path / "report.html").read_text()
