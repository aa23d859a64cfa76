import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.training.batches import ImportanceSampler, pair_set
from vampnet_plugin.training.inputs import Inputs, NoisyInputs
from vampnet_plugin.training.splits import folds, split_blocks

lengths = st.lists(st.integers(0, 40), min_size=1, max_size=12).filter(lambda values: max(values) > 6)


def pool_of(arrays, lag, weights=None):
    inputs = Inputs(Frames(arrays), np.zeros(1), np.ones(1), torch.device("cpu"))
    pairs = Pairs([len(array) for array in arrays], lag)
    return pair_set(inputs, pairs, weights, 10**6, np.random.default_rng(0)), pairs


@given(lengths, st.integers(1, 6))
def test_pairs_are_exactly_those_within_trajectories(lengths, lag):
    arrays = [1000.0 * index + np.arange(length)[:, None] for index, length in enumerate(lengths)]
    x, y = pool_of(arrays, lag)[0].frames().chunk(2)
    np.testing.assert_array_equal(x, np.concatenate([array[:-lag] for array in arrays]))
    np.testing.assert_array_equal(y, x + lag)


@given(lengths, st.integers(1, 6), st.data())
def test_a_range_of_pairs_has_the_starts_that_counting_gives(lengths, lag, data):
    remaining = np.concatenate([np.arange(length, 0, -1) for length in lengths])
    starts = np.flatnonzero(remaining > lag)
    first = data.draw(st.integers(0, len(starts) - 1))
    stop = data.draw(st.integers(first + 1, len(starts)))
    np.testing.assert_array_equal(Pairs(lengths, lag).starts_between(first, stop), starts[first:stop])


@given(lengths, st.integers(0, 100), st.integers(1, 9))
def test_frames_behave_like_the_concatenation(lengths, seed, count):
    rng = np.random.default_rng(seed)
    arrays = [rng.random((length, 2)) for length in lengths]
    joined, indices = np.concatenate(arrays), rng.integers(sum(lengths), size=count)
    window = slice(indices.min(), indices.max() + 1)
    np.testing.assert_array_equal(Frames(arrays).take(indices), joined[indices])
    np.testing.assert_array_equal(Frames(arrays)[window], joined[window])


@pytest.mark.parametrize("lengths", [[20_000], [20] * 1000, [9000, 100, 4000]])
def test_no_frame_serves_both_training_and_validation(lengths):
    rng = np.random.default_rng(0)
    train, held = split_blocks(*pool_of([rng.random((n, 1)) for n in lengths], 3), 0.1, rng)
    assert not {*train.starts, *(train.starts + 3)} & {*held.starts, *(held.starts + 3)}
    assert len(held) / (len(held) + len(train)) == pytest.approx(0.1, abs=0.03)


def test_the_only_visit_to_a_state_is_never_held_out():
    values = np.random.default_rng(0).normal(size=(20_000, 1))
    values[7250:7500] += 8
    for seed in range(30):
        _, held = split_blocks(*pool_of([values], 1), 0.1, np.random.default_rng(seed))
        assert values[held.starts].max() < 5


def test_importance_sampling_is_unbiased_and_mixes_trajectories():
    rng = np.random.default_rng(0)
    arrays, weights = [rng.random((101, 1)) + index for index in range(50)], rng.random(5050)
    pool, _ = pool_of(arrays, 1, weights)
    values = np.concatenate(arrays)[:, 0]
    batches = list(ImportanceSampler(pool, 1 + values[pool.starts] / 10).batches(512, 20, rng))
    means = [np.average(values[batch.starts], weights=batch.weights) for batch in batches]
    assert np.mean(means) == pytest.approx(np.average(values[pool.starts], weights=pool.weights), rel=0.005)
    assert all(len(set(batch.starts // 101)) == 50 for batch in batches)


@pytest.mark.parametrize("lengths", [[20_000], [200] * 50, [9000, 100, 4000, 2]])
def test_folds_hold_out_everything_once_and_train_on_none_of_it(lengths):
    pool, pairs = pool_of([np.random.default_rng(0).random((n, 1)) for n in lengths], 3)
    splits = folds(pool, pairs, torch.ones(1, 1))
    for train, held in splits:
        assert not {*train.starts, *(train.starts + 3)} & {*held.starts, *(held.starts + 3)}
    judged = np.concatenate([held.starts for _, held in splits])
    assert len(set(judged)) == len(judged) > 0.99 * len(pool)


def test_folds_keep_trajectories_whole_and_spread_a_rare_state():
    arrays = [np.full((100, 1), 5.0 * (index % 5 == 4 and index < 25)) for index in range(50)]
    for _, held in folds(*pool_of(arrays, 1), torch.ones(1, 1)):
        assert len(held) == 10 * 99
        assert np.concatenate(arrays)[held.starts].sum() == 5 * 99


@pytest.mark.parametrize("seed", range(5))
def test_folds_spread_a_rare_state_among_unequal_and_weightless_trajectories(seed):
    rng = np.random.default_rng(seed)
    levels = rng.permutation([5.0] * 5 + [-9.0] * 4 + [0.0] * 41)
    arrays = [np.full((length, 1), level) for length, level in zip(rng.integers(95, 105, 50), levels, strict=True)]
    values, owners = np.concatenate(arrays)[:, 0], np.repeat(np.arange(50), list(map(len, arrays)))
    splits = folds(*pool_of(arrays, 1, 1.0 * (values >= 0)), torch.ones(1, 1))
    assert [len(set(owners[held.starts[values[held.starts] > 0]])) for _, held in splits] == [1] * 5


def test_noise_has_the_given_variances_and_spares_the_data():
    inputs = Inputs(Frames([np.zeros((20_000, 2))]), np.zeros(2), np.ones(2), torch.device("cpu"))
    noisy, rows = NoisyInputs(inputs, torch.tensor([0.25, 9.0]), np.random.default_rng(0)), np.arange(20_000)
    np.testing.assert_allclose(np.cov(noisy.take(rows).T), np.diag([0.25, 9]), rtol=0.1, atol=0.1)
    assert not torch.equal(noisy.take(rows), noisy.take(rows))
    assert torch.equal(noisy.apply(torch.clone, rows), noisy.apply(torch.clone, rows))
    assert not inputs.take(rows).any()
