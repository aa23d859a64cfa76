import numpy as np
import pytest
import torch
from deeptime.decomposition import VAMP
from hypothesis import given
from hypothesis import strategies as st

import vampnet_plugin as vp
from vampnet_plugin.training import settings
from vampnet_plugin.training.objective import SCORES, Objective


def vamp_score(x, y, method="VAMP2", dim=None, weights=None, crispness=0.0, ridge=-settings.EPSILON):
    """The objective, by default with a ridge that cancels its guard against rounding."""
    return Objective(method, dim, crispness, ridge)(x, y, np.ones(len(x)) if weights is None else weights)


def outputs(seed, n=4, size=300):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, n))
    y = x @ rng.normal(size=(n, n)) + rng.normal(size=(size, n))
    return torch.tensor(x, requires_grad=True), torch.tensor(y, requires_grad=True)


@given(st.integers(0, 1000), st.sampled_from([1, 2, "E"]), st.sampled_from([None, 1, 2]), st.booleans())
def test_values_are_deeptimes(seed, r, dim, softmax):
    x, y = (values.softmax(1) if softmax else values for values in outputs(seed))
    expected = VAMP(dim=dim).fit_fetch((x.detach().numpy(), y.detach().numpy())).score(r)
    # Memberships sum to one, so their covariance is singular and needs the guard.
    found = vamp_score(x, y, f"VAMP{r}", dim, ridge=0.0) if softmax else vamp_score(x, y, f"VAMP{r}", dim)
    assert found.item() == pytest.approx(expected, rel=1e-3 if softmax else 1e-8)


@given(st.integers(0, 1000))
def test_gradient_is_the_papers_closed_form(seed):
    x, y = outputs(seed)
    vamp_score(x, y).backward()
    a, b = ((values - values.mean(0)).detach().T for values in (x, y))
    scale = len(x) - 1
    c01, i00, i11 = a @ b.T / scale, torch.inverse(a @ a.T / scale), torch.inverse(b @ b.T / scale)
    torch.testing.assert_close(x.grad.T, 2 / scale * i00 @ c01 @ i11 @ (b - c01.T @ i00 @ a))
    torch.testing.assert_close(y.grad.T, 2 / scale * i11 @ c01.T @ i00 @ (a - c01 @ i11 @ b))


@pytest.mark.parametrize("method", SCORES)
@pytest.mark.parametrize("dim", [None, 2])
@pytest.mark.parametrize("ridge", [0.0, 0.1 * np.eye(3) + 0.05])
def test_gradients_match_finite_differences(method, dim, ridge):
    weights = np.random.default_rng(0).random(20)
    assert torch.autograd.gradcheck(lambda x, y: vamp_score(x, y, method, dim, weights, 0.1, ridge), outputs(1, 3, 20))


@pytest.mark.parametrize("method", SCORES)
@pytest.mark.parametrize("dim", [None, 1])
@pytest.mark.parametrize("kind", ["constant", "duplicate", "tied"])
def test_degenerate_outputs_stay_finite(method, dim, kind):
    x = {
        "constant": torch.ones(60, 3),
        "duplicate": torch.arange(60.0)[:, None].repeat(1, 3),
        "tied": torch.eye(3).repeat(20, 1),
    }[kind].requires_grad_()
    score = vamp_score(x, x, method, dim, ridge=0.0)
    score.backward()
    assert score.isfinite()
    assert x.grad.isfinite().all()
    if method == "VAMP2" and dim is None:
        assert score.item() == pytest.approx({"constant": 1, "duplicate": 2, "tied": 3}[kind], rel=1e-4)


def test_integer_weights_equal_repeated_pairs():
    x, y = outputs(0)
    counts = torch.tensor(np.random.default_rng(0).integers(0, 4, len(x)))
    repeated = vamp_score(x.repeat_interleave(counts, 0), y.repeat_interleave(counts, 0))
    torch.testing.assert_close(vamp_score(x, y, weights=counts.numpy()), repeated)


def test_a_new_objective_is_one_entry(chain, monkeypatch):
    monkeypatch.setitem(SCORES, "VAMP-4", lambda values: values.pow(4).sum())
    model = vp.VAMPNet(3, 1, seed=0, score_method="VAMP-4").fit_fetch(chain.trajectories)
    np.testing.assert_allclose(model.timescales(), chain.timescales, rtol=0.1)
