import numpy as np
import pytest
from torch import nn

import vampnet_plugin as vp


def layers(model, kind):
    return [layer for layer in model.network.lobes.modules() if isinstance(layer, kind)]


@pytest.mark.parametrize(
    ("options", "widths"),
    [
        ({"n_states": 6, "depth": 5}, [22, 16, 12, 9, 6]),
        ({"n_states": 5, "hidden_layers": [10, 3, 3, 2]}, [10, 3, 3, 2, 5]),
    ],
)
def test_architecture(ala2, options, widths):
    model = vp.VAMPNet.paper(lagtime=5, epochs=1, seed=0, **options).fit_fetch(ala2[0][:5000])
    assert [layer.out_features for layer in layers(model, nn.Linear)] == widths
    assert [layer.p for layer in layers(model, nn.Dropout)] == [0.1, 0.1]
    assert len(layers(model, nn.ReLU)) == 4
    assert model.activations(ala2[0][:7], layer=-1).shape == (7, widths[-2])


def test_the_rate_is_cut_after_ten_checks_without_a_gain():
    data = vp.datasets.double_well(20_001)
    model = vp.VAMPNet.paper(5, 1, hidden_layers=[5, 10], dim=3, seed=0).fit_fetch(data)
    rates, scores = model.history.learning_rates, model.history.validation_scores
    expected, best, stale = [0.05], -np.inf, 0
    for value in scores[:-1]:
        best, stale = (value, 0) if value > best else (best, stale + 1)
        expected.append(expected[-1] / 10 if stale == 10 else expected[-1])
        stale %= 10
    np.testing.assert_allclose(rates, expected)
    assert model.history.validation_score == max(scores)
    assert model.timescales()[0] == pytest.approx(34.7, rel=0.15)


def test_max_steps_ends_the_epochs_early():
    with pytest.warns(vp.VAMPNetWarning, match="not converged after 7 steps"):
        model = vp.VAMPNet.paper(2, 1, max_steps=7, seed=0).fit_fetch(vp.datasets.double_well(20_001))
    assert model.history.steps[-1] == 7


def test_shuffled_pairs_confirm_nothing(chain):
    model = vp.VAMPNet.paper(3, 1, epochs=5, seed=0, hidden_layers=[16]).fit_fetch(chain.trajectories)
    assert np.isnan(model.held_out_timescales).all()
    assert not model.confirmed.any()
