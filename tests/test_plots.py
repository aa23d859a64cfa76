import matplotlib.pyplot as plt
import numpy as np
import pytest

import vampnet_plugin as vp


def test_figures_draw_on_the_given_axes(chain, chain_model):
    data, plots = chain.trajectories[0], vp.plots
    kinetics, (x, y) = chain_model.kinetics(data), data.T
    for draw, *arguments in [
        (plots.training, chain_model),
        (plots.implied_timescales, kinetics.implied_timescales(n_samples=10)),
        (plots.timescales, kinetics.bootstrap(10)),
        (plots.ck_test, kinetics.ck_test(n_samples=0)),
        (plots.network, chain_model),
        (plots.network, kinetics.to_msm()),
        (plots.memberships, kinetics.memberships, x, y),
        (plots.free_energy, x, y),
        (plots.splits, chain_model.state_splits(chain_model, data)),
    ]:
        ax = plt.subplots()[1]
        assert draw(*arguments, ax=ax) is ax
        assert ax.has_data()
        ax.figure.canvas.draw()


def test_axes_use_physical_units(md_model, md_folder):
    data = vp.load(md_folder / "run-1.xtc", like=md_model)
    result = md_model.implied_timescales(data, ["2 ps", "10 ps"], n_samples=0)
    ax = vp.plots.implied_timescales(result, timestep_ps=500)
    assert (ax.get_xlabel(), list(ax.lines[0].get_xdata())) == ("lag (ns)", [1, 5])
    assert vp.plots.ck_test(md_model.ck_test(data))[0].get_xlabel() == "time (ps)"


def test_maps_put_states_where_they_are(chain, chain_model):
    data = chain.trajectories[0]
    image = vp.plots.memberships(chain_model.transform(data), *data.T, bins=2)[1].images[0].get_array()
    assert image[1, 0] > 0.99 > 0.01 > image[0, 0]
    with pytest.raises(ValueError, match="one entry per frame"):
        vp.plots.state_map(chain_model.transform(data), np.zeros(3), np.zeros(3))


def test_the_network_keeps_a_rare_connection(ala2_model):
    probabilities = [float(text.get_text()[:-1]) / 100 for text in vp.plots.network(ala2_model).texts[4:]]
    assert 0 < min(probabilities) < 0.001
