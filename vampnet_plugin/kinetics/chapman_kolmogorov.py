"""The Chapman-Kolmogorov test ``K(n lag) = K(lag)^n``, with a verdict."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from deeptime.base import Observable
from deeptime.util.validation import ChapmanKolmogorovTest, ck_test

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.units import format_time
from vampnet_plugin.kinetics.bootstrap import Bootstrap
from vampnet_plugin.kinetics.koopman import KoopmanModel

TOLERANCE = 0.05


class MatrixPower(Observable):  # type: ignore[misc]
    """The Koopman matrix after ``mlag`` lags. deeptime passes a float, and no model for lag zero."""

    def __init__(self, n_states: int) -> None:
        self.n_states = n_states

    def __call__(self, model: KoopmanModel | Bootstrap | None, mlag: float = 1, **_: Any) -> Array:
        if model is None:
            return np.eye(self.n_states)
        matrix = (model.prior if isinstance(model, Bootstrap) else model).koopman_matrix
        return np.linalg.matrix_power(matrix, round(mlag))


class CKTest(ChapmanKolmogorovTest):  # type: ignore[misc]
    """deeptime's test result, with a verdict.

    An entry fails when prediction and estimate differ by more than sampling error (a 95 % band that holds for
    all entries and lags at once) plus ``tolerance`` times the distance that its state has relaxed. The latter
    keeps abundant data from failing over a deviation too small to matter.

    Attributes
    ----------
    passed : bool, or None without samples of the data
    excess : each deviation over what is allowed, shaped ``(lags, states, states)``; above one fails
    spread : what the samples vary by: "sampling error" or "run-to-run spread"
    """

    timestep_ps: float | None = None

    def __init__(
        self,
        lagtimes: Sequence[int] | Array,
        predictions: Array,
        predictions_samples: Sequence[Array] | Array,
        estimates: Array,
        estimates_samples: Sequence[Array] | Array,
        tolerance: float = TOLERANCE,
        spread: str = "sampling error",
    ) -> None:
        super().__init__(
            lagtimes, predictions, predictions_samples, estimates, estimates_samples, MatrixPower(len(predictions[0]))
        )
        self.tolerance, self.spread = tolerance, spread
        self.excess = self._excess() if self.has_errors and spread == "sampling error" else None

    def _excess(self) -> Array:
        deviation = self.estimates - self.predictions
        # Both sides come from the same resampled blocks, so most of their error cancels.
        noise = np.asarray(self.estimates_samples) - np.asarray(self.predictions_samples)
        noise -= noise.mean(axis=1, keepdims=True)
        error = noise.std(axis=1) + 1e-9
        band = np.quantile(np.abs(noise / error[:, None]).max(axis=(0, 2, 3)), 0.95)
        relaxed = np.abs(self.estimates - np.eye(self.n_components)).sum(axis=2, keepdims=True) / 2
        return np.asarray(np.abs(deviation) / (band * error + self.tolerance * relaxed + 1e-7))

    @property
    def passed(self) -> bool | None:
        """Whether all predictions hold."""
        return None if self.excess is None else bool(self.excess.max() <= 1)

    @property
    def verdict(self) -> str:
        """The outcome in words."""
        if self.excess is None:
            return "The Chapman-Kolmogorov test has no verdict without sampling errors."
        if self.passed:
            return (
                f"The Chapman-Kolmogorov test passed up to a lag of {format_time(self.lagtimes[-1], self.timestep_ps)}."
            )
        lag, i, j = np.unravel_index(self.excess.argmax(), self.excess.shape)
        return (
            f"The Chapman-Kolmogorov test failed: from state {i} to {j} in "
            f"{format_time(self.lagtimes[lag], self.timestep_ps)} the model predicts {self.predictions[lag, i, j]:.3g} "
            f"and the data gives {self.estimates[lag, i, j]:.3g}. "
            "Use a longer lag, or features that separate the states better."
        )

    def __repr__(self) -> str:
        return self.verdict


def run_test(
    reference: KoopmanModel | Bootstrap, models: Sequence[KoopmanModel | Bootstrap], tolerance: float
) -> CKTest:
    """Compare ``reference`` with ``models`` at multiples of its lag, which must be in ascending order."""
    n_states = (reference.prior if isinstance(reference, Bootstrap) else reference).n_states
    test = ck_test(models, MatrixPower(n_states), test_model=reference)
    # deeptime's own err_est adds the identity to each lag's samples, which would widen the band.
    estimates = [model.evaluate_samples("koopman_matrix") for model in models if isinstance(model, Bootstrap)]
    if estimates:
        estimates.insert(0, np.broadcast_to(np.eye(n_states), estimates[0].shape))
    predictions = [np.array(samples) for samples in test.predictions_samples]
    return CKTest(test.lagtimes, test.predictions, predictions, test.estimates, estimates, tolerance)
