import numpy as np
import pytest

import vampnet_plugin as vp
from benchmarks import landscapes
from benchmarks.conditions import ONE_KT

WELL = landscapes.DoubleWell(barrier=6, tilt=1)
CENTRES = np.linspace(-1.2, 1.2, 15)


def windows(centres, force_constant, rng):
    return [WELL.simulate([centre], 1000, rng, centre, force_constant)[0][20:] for centre in centres]


def test_windows_and_unbiased_runs_give_real_rates():
    well, data, centres = landscapes.umbrella_study(0)
    result = vp.tram(data, data, centres, 80, ONE_KT, 2, 5, n_samples=2)
    assert result.timescales()[0] == pytest.approx(well.timescale, rel=0.2)
    upper = well.populations[landscapes.GRID > 0].sum()
    assert result.free_energies[1] == pytest.approx(np.log(1 / upper - 1), abs=0.4)
    assert "timescale 1" in repr(result)
    alone = vp.tram(data[:15], data[:15], centres[:15], 80, ONE_KT, 2, 5, n_samples=0)
    assert alone.free_energies[1] == pytest.approx(np.log(1 / upper - 1), abs=0.6)
    with pytest.raises(ValueError, match="need unbiased runs"):
        alone.timescales()


def test_windows_with_a_gap_are_named():
    centres = [-1.3, -1.1, -0.9, -0.7, 0.6, 0.8, 1, 1.2]
    data = windows(centres, 200, np.random.default_rng(0))
    with pytest.raises(ValueError, match=r"do not overlap.*\[-1.3, -1.1, -0.9, -0.7\] and \[0.6, 0.8, 1, 1.2\]"):
        vp.tram(data, data, centres, 200, ONE_KT, 2, 5)


def test_sliding_down_from_the_barrier_is_no_passage():
    rng = np.random.default_rng(0)
    data = windows(CENTRES, 80, rng) + WELL.simulate([0] * 100, 300, rng)
    result = vp.tram(data, data, [*CENTRES, *[None] * 100], 80, ONE_KT, 2, 5)
    assert result.stationary_distribution[1] == pytest.approx(0.128, abs=0.04)
    assert result.timescales()[0] == pytest.approx(WELL.timescale, rel=2 / np.sqrt(result.n_events))


def test_runs_that_never_pass_give_no_rates():
    rng = np.random.default_rng(0)
    data = windows(CENTRES, 80, rng) + WELL.simulate([0] * 5, 30, rng)
    with pytest.warns(vp.VAMPNetWarning, match="no timescales"):
        assert vp.tram(data, data, [*CENTRES, *[None] * 5], 80, ONE_KT, 2, 5).msm is None
