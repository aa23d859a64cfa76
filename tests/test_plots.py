"""Each figure shows the numbers that it is said to show."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import mdtraj as md
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from vampnet_plugin import plots
from vampnet_plugin.kinetics.naming import UNNAMED
from vampnet_plugin.plots.layout import legend_beside, panels, state_colours


@pytest.fixture(scope="module")
def kinetics(chain, chain_model):
    return chain_model.kinetics(chain.trajectories)


@pytest.fixture
def ax():
    return plt.subplots()[1]


def heights(ax):
    return [np.asarray(line.get_ydata(), float) for line in ax.lines]


def has_line(ax, values, **tolerance):
    return any(len(each) == len(values) and np.allclose(each, values, **tolerance) for each in heights(ax))


def test_training(chain_model, ax):
    assert plots.training(chain_model, ax=ax) is ax
    assert has_line(ax, chain_model.history.train_scores)
    assert has_line(ax, chain_model.history.validation_scores)


def test_implied_timescales(chain, kinetics, ax):
    assert plots.implied_timescales(kinetics.implied_timescales([1, 2, 4], 10), ax=ax, next_timescale=3) is ax
    for timescale in chain.timescales:
        assert has_line(ax, [timescale] * 3, rtol=0.1)
    assert has_line(ax, [3, 3])


def test_timescales(chain, kinetics, ax):
    bootstrap = kinetics.bootstrap(20)
    assert plots.timescales(bootstrap, ax=ax) is ax
    assert has_line(ax, chain.timescales, rtol=0.1)
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1].T, bootstrap.interval())


def test_ck_test(chain, kinetics, ax):
    test = kinetics.ck_test([1, 5, 20], n_samples=0)
    truth = np.array([np.linalg.matrix_power(chain.transition_matrix, lag) for lag in test.lagtimes])
    assert plots.ck_test(test, ax=ax) is ax
    for state in range(3):
        for drawn in heights(ax)[2 * state : 2 * state + 2]:  # the prediction and the estimate
            np.testing.assert_allclose(drawn, truth[:, state, state], atol=0.03)


@pytest.mark.parametrize("of_msm", [False, True])
def test_network(chain, chain_model, kinetics, ax, of_msm):
    assert plots.network(kinetics.to_msm() if of_msm else chain_model, ax=ax) is ax
    shown = sorted(float(text.get_text()[:-1]) / 100 for text in ax.texts[3:])
    np.testing.assert_allclose(shown[-4:], [0.01, 0.02, 0.02, 0.05], rtol=0.2)


def test_the_network_keeps_a_rare_connection(ala2_model):
    probabilities = [float(text.get_text()[:-1]) / 100 for text in plots.network(ala2_model).texts[4:]]
    assert 0 < min(probabilities) < 0.001


def test_splits_and_hierarchy(chain, chain_model, ax):
    populations = kt.stationary(chain.transition_matrix)
    assert plots.splits(chain_model.state_splits(chain_model, chain.trajectories), ax=ax) is ax
    widths = np.reshape([bar.get_width() for bar in ax.patches], (3, 3))
    np.testing.assert_allclose(widths, np.diag(populations), atol=0.03)
    finest = [float(text.get_text().split()[1][:-1]) for text in plots.hierarchy(chain_model).texts[-3:]]
    np.testing.assert_allclose(finest, 100 * populations, atol=3)


def test_free_energy_is_that_of_a_gaussian(ax):
    x, y = np.random.default_rng(0).normal(size=(2, 200_000))
    assert plots.free_energy(x, y, ax=ax, bins=30) is ax
    contours = ax.figure.axes[1]._colorbar.mappable
    radius = np.linalg.norm(np.concatenate(contours.allsegs[3]), axis=1).max()
    assert radius**2 / 2 == pytest.approx(contours.levels[4], abs=0.3)


def test_maps_put_states_where_they_are(chain, chain_model, ax):
    data = chain.trajectories[0]
    memberships = chain_model.transform(data)
    image = plots.memberships(memberships, *data.T, bins=2)[1].images[0].get_array()
    assert image[1, 0] > 0.99 > 0.01 > image[0, 0]
    assert plots.memberships(memberships, *data.T, ax=ax, bins=2) is ax
    np.testing.assert_allclose(ax.images[0].get_array()[1, 0, :3], state_colours(3)[1, :3])
    for state, dots in enumerate(plots.state_scatter(memberships, *data.T).collections):
        np.testing.assert_allclose(dots.get_offsets().mean(0), data[chain.hidden[0] == state].mean(0), atol=0.05)
    with pytest.raises(ValueError, match="one entry per frame"):
        plots.state_map(memberships, np.zeros(3), np.zeros(3))


def test_timeline():
    states = np.array([[0, 0, 1], [2, 1, 1]])
    np.testing.assert_array_equal(plots.timeline(list(states)).images[0].get_array(), state_colours(3)[states])


def test_observables(chain, kinetics):
    in_first = kinetics.observable([(states == 0).astype(float) for states in chain.hidden])
    share = kt.stationary(chain.transition_matrix)[0]
    stays = np.array([np.linalg.matrix_power(chain.transition_matrix, lag)[0, 0] for lag in (1, 10, 50)])
    assert has_line(plots.relaxation(in_first, states=0, lags=[1, 10, 50]), stays, atol=0.03)
    assert has_line(plots.autocorrelation(in_first, lags=[1, 10, 50]), (stays - share) / (1 - share), atol=0.05)
    profile = in_first.distribution([-0.5, 0.5, 1.5])
    assert has_line(plots.distribution(profile), [1 - share, share], atol=0.03)
    assert has_line(plots.free_energy_profile(profile), [np.log(share / (1 - share)), 0], atol=0.15)
    predicted, measured = (bars.lines[0] for bars in plots.measurements(in_first.compare(0.4, 0.1)).containers)
    assert (predicted.get_xdata()[0], measured.get_xdata()[0]) == pytest.approx((share, 0.4), abs=0.03)


def test_feature_distributions(chain, kinetics):
    frames = np.concatenate(chain.trajectories)
    hidden = np.concatenate(chain.hidden)
    for panel in plots.feature_distributions(kinetics):
        column = kinetics.data.feature_names.index(panel.get_xlabel())
        for state, outline in enumerate(panel.patches[1::2]):
            counts, edges, _ = outline.get_data()
            mean = np.average((edges[1:] + edges[:-1]) / 2, weights=counts)
            assert mean == pytest.approx(frames[hidden == state, column].mean(), abs=0.05)


def test_descriptions(md_model, md_data):
    looks = md_model.kinetics(md_data).describe_states(10)
    for panel in plots.state_properties(looks):
        np.testing.assert_allclose(heights(panel), looks.values[panel.get_ylabel().partition(" (")[0]])
    change = looks.contacts[1] - looks.contacts[0]
    dots = plots.contact_differences(looks)[0].collections[0]
    np.testing.assert_allclose(np.sort(np.asarray(dots.get_array())), np.sort(change[np.abs(change) > 0.05]))


def test_residues(md_model, md_data):
    ranking = md_model.important_features(md_data)
    residue_of = np.array([name.partition(":")[0] for name in md_data.feature_names])
    ax = plots.residues(ranking, md_data)
    best = [np.abs(ranking.states[0, residue_of == label.get_text()]).max() for label in ax.get_xticklabels()]
    np.testing.assert_allclose([bar.get_height() for bar in ax.containers[0]], 0.9 * np.array(best), rtol=1e-5)


def test_contact_maps(helix):
    data = vp.load(helix, features="contacts")
    image = plots.contact_maps(data[0][:1], data)[0].images[0].get_array()
    (distance,) = md.compute_contacts(helix[0], [[2, 9]], scheme="closest-heavy")[0][0]
    assert image[2, 9] == image[9, 2] == pytest.approx(np.exp(-distance), abs=1e-4)


def test_secondary_structure():
    codes = np.array([[list("HHC"), list("HEC")]])  # one state, two frames
    looks = SimpleNamespace(secondary_structure=codes, residues=["A1", "A2", "A3"], state_names=UNNAMED)
    helix, strand = (patch.get_data() for patch in plots.secondary_structure(looks).patches)
    np.testing.assert_allclose(helix.values - helix.baseline, [0.9, 0.45, 0])
    np.testing.assert_allclose(strand.values - strand.baseline, [0, 0.45, 0], atol=1e-12)


def test_structures_keep_the_length_of_a_helix(helix):
    ends = np.concatenate(plots.structures([helix[:2]])[0].collections[1].get_segments())
    trace = helix.xyz[0, helix.topology.select("name CA")]
    assert pdist(ends).max() == pytest.approx(pdist(trace).max(), rel=0.03)


def test_axes_use_physical_units(md_model, md_folder):
    data = vp.load(md_folder / "run-1.xtc", like=md_model)
    result = md_model.implied_timescales(data, ["2 ps", "10 ps"], n_samples=0)
    ax = plots.implied_timescales(result, timestep_ps=500)
    assert (ax.get_xlabel(), list(ax.lines[0].get_xdata())) == ("lag (ns)", [1, 5])
    assert plots.ck_test(md_model.ck_test(data))[0].get_xlabel() == "time (ps)"


@pytest.mark.parametrize("n_panels", [2, 5, 7])
def test_a_legend_beside_a_grid_covers_no_column(n_panels):
    axes = panels(None, n_panels)
    for panel in axes:
        panel.plot([0, 1], label="state 0")
    legend_beside(axes)
    axes[0].figure.draw_without_rendering()
    (legend,) = (panel.get_legend() for panel in axes if panel.get_legend())
    assert legend.get_window_extent().x0 > max(panel.get_window_extent().x1 for panel in axes)
