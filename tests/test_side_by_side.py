"""A VAMPnet beside an MSM, feature sets beside each other, and the figures and tables that go into a paper."""

import csv
import json
from itertools import pairwise

import mdtraj as md
import numpy as np
import pandas as pd
import pytest
from deeptime.clustering import KMeans
from deeptime.decomposition import TICA
from deeptime.markov.msm import MarkovStateModel, MaximumLikelihoodMSM
from deeptime.util.validation import implied_timescales

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from vampnet_plugin.cli import main
from vampnet_plugin.report.figures import figures
from vampnet_plugin.report.results import Results
from vampnet_plugin.report.side_by_side import side_by_side_figures


def test_both_methods_find_the_chain(chain, chain_model, tmp_path):
    both, truth = (
        vp.side_by_side(chain_model, chain.trajectories, n_clusters=12),
        MarkovStateModel(chain.transition_matrix),
    )
    assert isinstance(both.msm, MarkovStateModel)
    np.testing.assert_allclose(both.overlap, np.eye(3), atol=0.01)
    expected = [*truth.timescales(), *truth.stationary_distribution]
    expected += [truth.mfpt(i, j) for i in range(3) for j in range(3) if i != j]
    for _, rows in both.to_dataframe().groupby("method"):
        np.testing.assert_allclose(rows["estimate"], expected, rtol=0.2)
        assert ((rows["low"] < expected) & (expected < rows["high"])).sum() >= 9
    passages = both.to_dataframe().query("method == 'VAMPnet' and quantity == 'passage time'")
    np.testing.assert_allclose(passages["counted"], expected[5:], rtol=0.2)
    for dots in vp.plots.side_by_side(both, quantity="populations").lines[::2]:
        np.testing.assert_allclose(dots.get_ydata(), 100 * truth.stationary_distribution, rtol=0.2)
    test = both.ck_tests["MSM"]
    np.testing.assert_allclose(
        test.estimates[-1], np.linalg.matrix_power(chain.transition_matrix, test.lagtimes[-1]), atol=0.02
    )
    assert vp.write_report(both, tmp_path / "both.html").read_text().count("<img") == 6
    assert repr(vp.side_by_side(chain_model, chain.trajectories, n_clusters=12)) == repr(both)


def test_the_users_own_msm_with_unused_states(chain, chain_model):
    dtrajs = [(2 * (2 - states) + 1).astype(np.int32) for states in chain.hidden]
    msm = MaximumLikelihoodMSM(lagtime=3).fit_fetch(dtrajs)
    both = vp.side_by_side(chain_model, chain.trajectories, msm, dtrajs)
    assert both.msm is msm
    assert [each.tolist() for each in both.sets] == [[2], [1], [0]]
    rows = both.to_dataframe().query("method == 'MSM' and source == 0 and target == 2")
    assert rows["estimate"].item() == pytest.approx(msm.mfpt([2], [0]))
    with pytest.raises(ValueError, match="dtrajs="):
        vp.side_by_side(chain_model, chain.trajectories, msm)
    with pytest.raises(ValueError, match="not estimated from these"):
        vp.side_by_side(chain_model, chain.trajectories, msm, chain.hidden)


def test_plots_take_deeptimes_results_in_one_unit(chain, chain_model):
    models = [MaximumLikelihoodMSM(lagtime=lag).fit_fetch(chain.hidden) for lag in (1, 2, 4)]
    ours = chain_model.implied_timescales(vp.load(chain.trajectories, timestep="100 ps"), [1, 50])
    ax = vp.plots.implied_timescales(ours, label="VAMPnet")
    vp.plots.implied_timescales(implied_timescales(models), ax, timestep_ps=100, label="MSM", color="red")
    red = next(line for line in ax.lines if line.get_color() == "red")
    assert ax.get_ylabel() == "timescale (ns)"
    np.testing.assert_allclose(red.get_ydata(), [0.1 * model.timescales(1)[0] for model in models])
    assert {"MSM", "VAMPnet, lag of the model"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    assert len(vp.plots.ck_test(models[0].ck_test(models, 3), label="MSM", marker="s")) == 3


def test_features_are_ranked_by_what_they_show(chain):
    rng = np.random.default_rng(0)
    sets = {
        "noise": [rng.normal(size=(len(each), 3)) for each in chain.hidden],
        "one process": [(each == 0) + 0.1 * rng.normal(size=len(each)) for each in chain.hidden],
        "shells": [kt.shells(each, rng) for each in chain.hidden],
    }
    ranking = vp.compare_features(sets, lagtime=2, n_states=3, n_folds=3)
    assert (list(ranking.scores), ranking.best) == (["shells", "one process", "noise"], "shells")
    assert ranking.scores["shells"].mean() == pytest.approx(
        (np.linalg.eigvals(chain.transition_matrix) ** 4).sum(), abs=0.05
    )
    assert ranking.verdict("one process").startswith("worse")
    means = [bars.lines[0].get_xdata()[0] for bars in vp.plots.feature_sets(ranking).containers]
    assert means == pytest.approx([scores.mean() for scores in ranking.scores.values()])
    with pytest.raises(ValueError, match="same frames"):
        vp.compare_features({"a": chain.trajectories, "b": chain.trajectories[:2]}, 1)


def test_the_command_tries_features_and_builds_an_msm(md_folder, tmp_path):
    files = [str(md_folder / "run-1.xtc"), "--top", str(md_folder / "ala2.pdb"), "--skip", "1 ns"]
    options = ["--states", "2", "--lag", "2", "--try-features", "--side-by-side", "10", "--out", str(tmp_path)]
    assert main(["fit", *files, *options]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["data"]["frames"] == 2000
    assert set(pd.read_csv(tmp_path / "feature_sets.csv")["features"]) == {"auto", "distances", "aligned"}
    assert pd.read_csv(tmp_path / "estimates.csv")["estimate"][0] == pytest.approx(summary["timescales_frames"][0])
    assert {path.stem for path in tmp_path.glob("*.pdf")} == {path.stem for path in tmp_path.glob("*.png")}
    before = set(tmp_path.iterdir())
    assert main(["fit", *files, "--states", "2", "--lag", "2", "--out", str(tmp_path), "--overwrite"]) == 0
    assert {path.name.partition("-")[0].partition(".")[0] for path in before - set(tmp_path.iterdir())} == {
        "side",
        "feature_sets",
    }


def test_names_stay_text_in_csv_files(chain, tmp_path):
    frames = [pd.DataFrame(each, columns=['=HYPERLINK("x"), 1', "007"]) for each in chain.trajectories]
    model = vp.VAMPNet(3, 1, seed=0).fit_fetch(frames)
    with model.important_features(frames).to_csv(tmp_path / "a.csv").open(newline="") as file:
        _, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert {row[1] for row in rows} == {'\'=HYPERLINK("x"), 1', "007"}
    assert min(row[2] for row in rows) < 0
    with pytest.raises(FileExistsError):
        model.to_csv(tmp_path / "a.csv")


def test_every_table_becomes_a_dataframe_of_numbers(chain, chain_model):
    data, estimator = vp.load(chain.trajectories, timestep="2 ps"), vp.VAMPNet(3, 1, seed=0)
    kinetics = chain_model.kinetics(data)
    results = [chain_model, kinetics.bootstrap(), kinetics.rates(0, 2), kinetics.passage_times()]
    results += [kinetics.binding(2, 0, concentration=0.01), kinetics.free_energy_profile(chain.hidden)]
    results += [vp.compare(data, 1, 3, n_folds=2), vp.scan(data, [1, 2], [3], n_runs=1)]
    results += [vp.VAMPNetEnsemble(estimator, 2).fit_fetch(data), vp.VAMPNet(3, seed=0).fit_fetch(data).choice]
    results += [vp.compare_conditions({"a": data[:2], "b": data[2:]}, 3, 1, n_samples=20)]
    for result in results:
        assert result.to_dataframe()["estimate"].dtype == float
        assert len(result.table().to_dataframe()) == len(result.table().rows)
    assert results[2].to_dataframe()["estimate"][0] == pytest.approx(2 * results[2].mfpt)


def colliding_ticks(figure):
    figure.draw_without_rendering()
    for axis in (axis for ax in figure.axes if ax.axison for axis in (ax.xaxis, ax.yaxis)):
        low, high = sorted(axis.get_view_interval())
        ticks = sorted(axis.get_major_ticks() + axis.get_minor_ticks(), key=lambda tick: tick.get_loc() or 0)
        shown = (label for tick in ticks if low <= tick.get_loc() <= high for label in (tick.label1, tick.label2))
        labels = [label for label in shown if label.get_visible() and label.get_text()]
        for first, second in pairwise(label for label in labels if label.get_rotation() % 90 == 0):
            if first.get_window_extent().overlaps(second.get_window_extent()):
                yield first.get_text(), second.get_text()


@pytest.mark.slow
def test_the_pentapeptide_agrees_with_an_msm_of_75_states(shared):
    folder = shared / "pentapeptide"
    data = vp.load(folder / "*.xtc", top=folder / "pentapeptide.pdb", features="torsions")
    model = vp.VAMPNet(5, 5, seed=0).fit_fetch(data)  # beyond five states, processes are about equally slow
    projected = [each.astype(float) for each in data]
    projected = list(map(TICA(5, var_cutoff=0.95).fit_fetch(projected).transform, projected))
    clustering = KMeans(75, fixed_seed=1, n_jobs=1).fit_fetch(np.concatenate(projected)[::10])
    dtrajs = list(map(clustering.transform, projected))
    msm = MaximumLikelihoodMSM(lagtime=5).fit_fetch(dtrajs)

    with_no_settings = vp.VAMPNet(seed=0).fit_fetch(data)
    levelled_off = MaximumLikelihoodMSM(lagtime=20).fit_fetch(dtrajs)  # at a lag of 5, its timescales still rise
    np.testing.assert_allclose(with_no_settings.timescales()[:2], levelled_off.timescales(2), rtol=0.15)

    both = vp.side_by_side(model, data, msm, dtrajs, n_samples=20)
    assert both.jaccard.min() > 0.85
    ours, theirs = (both.to_dataframe().query(f"method == '{name}'") for name in ("VAMPnet", "MSM"))
    ratios = ours["estimate"].to_numpy() / theirs["estimate"].to_numpy()
    assert np.isfinite(ratios).sum() > 24
    assert np.nanmedian(np.abs(np.log(ratios))) < 0.1
    overlap = np.maximum(ours["low"].to_numpy(), theirs["low"]) < np.minimum(ours["high"].to_numpy(), theirs["high"])
    assert overlap[theirs["estimate"].notna()].all()  # the MSM has no numbers for a passage seen under three times

    radii = [md.compute_rg(md.load(source.path, top=str(folder / "pentapeptide.pdb"))) for source in data.sources]
    rg, lags = both.kinetics.observable(md.compute_rg), [1, 2, 5, 10, 20, 50, 100, 500]
    centred, clusters = np.array(radii) - np.mean(radii), np.concatenate(dtrajs)
    in_data = [np.mean(centred[:, lag:] * centred[:, :-lag]) / centred.var() for lag in lags]
    np.testing.assert_allclose(rg.autocorrelation(lags), in_data, atol=0.005)
    means = (np.bincount(clusters, centred.ravel()) / np.bincount(clusters))[msm.count_model.state_symbols]
    powers = (np.linalg.matrix_power(msm.transition_matrix, lag // 5) for lag in lags[3:])
    in_msm = [msm.stationary_distribution * means @ power @ means / centred.var() for power in powers]
    np.testing.assert_allclose(rg.autocorrelation(lags[3:]), in_msm, atol=0.035)
    assert rg.mean == pytest.approx(np.mean(radii) + msm.stationary_distribution @ means, abs=5e-4)

    drawn = dict(figures(Results(model, data))) | {f"both {k}": v for k, v in side_by_side_figures(both).items()}
    assert {name: found for name, figure in drawn.items() if (found := list(colliding_ticks(figure)))} == {}
