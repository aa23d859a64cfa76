import numpy as np
import pytest

import vampnet_plugin as vp
from benchmarks import systems
from benchmarks.peers import grid_msm


def test_double_well():
    x = vp.datasets.double_well(1_000_000)
    np.testing.assert_allclose(grid_msm([x], 200, 1)[0].timescales(2), [34.7, 4.8], rtol=0.03)
    assert np.mean(x > 0) == pytest.approx(0.365, abs=0.015)


def test_folding_model():
    r = np.linalg.norm(vp.datasets.folding_model(600_000), axis=1)
    assert grid_msm([r], 200, 10)[0].timescales(1)[0] == pytest.approx(163, rel=0.08)
    assert np.mean(r < 3) == pytest.approx(0.725, abs=0.03)


@pytest.mark.parametrize("simulate", [vp.datasets.double_well, vp.datasets.folding_model])
def test_seeds(simulate):
    np.testing.assert_array_equal(simulate(50, seed=1), simulate(50, seed=1))
    assert not np.allclose(simulate(50, seed=1), simulate(50, seed=2))


def test_alanine_dipeptide(ala2):
    np.testing.assert_allclose(systems.ala2().reference, [3789, 20.6, 6.5], rtol=0.01)
    assert (ala2[0].shape, ala2.timestep_ps) == ((250_000, 30), 1)
