import numpy as np
import pytest

from vampnet_plugin.kinetics.analysis.path_frames import frames_by_turns


def joined(paths):
    stops = np.cumsum([len(path) for path in paths])
    return np.column_stack([np.append(0, stops[:-1]), stops - 1]), np.concatenate(paths) - 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_quick_route_keeps_its_share_although_most_of_its_paths_skip_the_barrier(seed):
    rng = np.random.default_rng(seed)
    quick = [[0, middle, 1] for middle in rng.random(3000)]
    slow = [np.linspace(0, 1, 30)] * 1000
    spans, distances = joined(quick + slow)
    frames = frames_by_turns(spans, distances, 0.15, rng)
    assert np.mean(frames[:800] < spans[3000, 0]) == pytest.approx(0.75, abs=0.05)
    np.testing.assert_array_equal(np.sort(frames), np.flatnonzero(np.abs(distances) <= 0.15))


def test_a_leg_that_ends_before_the_barrier_hands_on_no_turn():
    spans, distances = joined([[0, 0.5, 1]] * 1000 + [[0, 0.1, 0.2]] * 3000 + [np.linspace(0, 1, 30)] * 1000)
    frames = frames_by_turns(spans, distances, 0.15, np.random.default_rng(0))
    assert np.mean(frames[:800] < spans[1000, 0]) == pytest.approx(0.5, abs=0.05)


def test_paths_that_all_skip_the_barrier_give_no_frame():
    assert len(frames_by_turns(*joined([[0, 1], [0, 0.9, 1]]), 0.15, np.random.default_rng(0))) == 0
