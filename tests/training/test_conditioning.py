import pytest
import torch

from vampnet_plugin.training.conditioning import ConditionedLinear
from vampnet_plugin.training.settings import FEW_INPUTS, TOTAL_VARIANCE, WHITENING_RIDGE


def coordinates(covariance, n_others=0):
    """What each learned weight multiplies, as a column over the inputs. One slow coordinate comes first."""
    n = len(covariance) + n_others
    columns = torch.arange(n_others, n)
    layer = ConditionedLinear(n + 1, torch.ones(n, 1), torch.ones(n), torch.zeros(n), columns, covariance, True)
    layer.learned.data = torch.eye(n + 1)
    return layer.folded().weight.detach().T


def few_strong_directions(n, seed):
    torch.manual_seed(seed)
    loadings = torch.randn(n, 20) * torch.logspace(0, -1.5, 20)
    return loadings @ loadings.T + torch.logspace(-2, 0, n).diag()


@pytest.mark.parametrize("n", [5, FEW_INPUTS])
def test_few_inputs_are_whitened_exactly(n):
    covariance = few_strong_directions(n, 0)
    whitening = coordinates(covariance)[:, 1:]
    whitened = whitening.T @ (covariance + WHITENING_RIDGE * torch.eye(n)) @ whitening
    torch.testing.assert_close(whitened / whitened[0, 0], torch.eye(n), atol=1e-3, rtol=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n", [FEW_INPUTS + 1, 600])
def test_many_inputs_are_whitened_nearly(n, seed):
    covariance = few_strong_directions(n, seed)
    ridged = covariance + WHITENING_RIDGE * torch.eye(n)
    slow, whitening = coordinates(covariance).split([1, n], dim=1)
    assert torch.linalg.cond(ridged) > 1000
    assert torch.linalg.cond(whitening.T @ ridged @ whitening) < 6
    assert (whitening.T @ covariance @ whitening).trace() == pytest.approx(TOTAL_VARIANCE, rel=0.15)
    torch.testing.assert_close(slow, torch.ones(n, 1))


def test_inputs_outside_the_covariance_are_only_scaled():
    whitening = coordinates(few_strong_directions(100, 0), n_others=30)[:, 1:]
    expected = whitening[0, 0] * torch.eye(130)[:30]
    assert expected.any()
    torch.testing.assert_close(whitening[:30], expected)
    torch.testing.assert_close(whitening.T[:30], expected)


@pytest.mark.parametrize("n_columns", [4, 7])
def test_dropped_inputs_have_no_effect(n_columns):
    covariance, columns, noise = few_strong_directions(n_columns, 0), torch.arange(7)[-n_columns:], torch.rand(7)
    layer = ConditionedLinear(9, torch.randn(7, 2), noise + 1, noise, columns, covariance, True)
    is_dropped = torch.tensor([True, False, False, False, True, False, False])
    expected = layer.weight() * ~is_dropped
    layer.drop(is_dropped)
    torch.testing.assert_close(layer.folded().weight, expected)
