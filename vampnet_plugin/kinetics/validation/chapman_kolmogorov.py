"""The Chapman-Kolmogorov test ``K(n lag) = K(lag)^n``, with a verdict."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from deeptime.base import Observable
from deeptime.util.validation import ChapmanKolmogorovTest, ck_test

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.units import format_time
from vampnet_plugin.kinetics.estimation.blocks import Resampling
from vampnet_plugin.kinetics.estimation.estimates import Estimates
from vampnet_plugin.kinetics.estimation.koopman import EPSILON, KoopmanModel
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap

TOLERANCE = 0.05
CONFIDENCE = 0.975  # for the entries and for the processes, so 95 % for both


class MatrixPower(Observable):  # type: ignore[misc]
    """The Koopman matrix after ``mlag`` lags. deeptime passes a float, and no model for lag zero."""

    def __init__(self, n_states: int) -> None:
        self.n_states = n_states

    def __call__(self, model: KoopmanModel | Bootstrap | None, mlag: float = 1, **_: Any) -> Array:
        if model is None:
            return np.eye(self.n_states)
        matrix = (model.prior if isinstance(model, Bootstrap) else model).plain.koopman_matrix
        return np.linalg.matrix_power(matrix, round(mlag))


def _excess(estimates: Array, predictions: Array, noise: Array, allowance: Array) -> Array:
    """Divide each deviation by ``allowance`` plus a band for all at once. Axis 1 of ``noise`` holds the samples."""
    noise = np.abs(noise - noise.mean(axis=1, keepdims=True))
    error = np.sqrt(np.square(noise).mean(axis=1)) + 1e-9
    band = np.quantile((noise / error[:, None]).swapaxes(0, 1).reshape(noise.shape[1], -1).max(axis=1), CONFIDENCE)
    return np.asarray(np.abs(estimates - predictions) / (band * error + allowance + 1e-7))


class CKTest(ChapmanKolmogorovTest):  # type: ignore[misc]
    """deeptime's test result, with a verdict.

    An entry of the matrix fails when prediction and estimate differ by more than sampling error plus ``tolerance``
    times the distance that its state has relaxed. The latter keeps abundant data from failing over a deviation too
    small to matter. A fast process would thus excuse any error in a slow one, so each process is also judged on its
    own: with the eigenvectors ``l`` and ``r`` of ``K(lag)``, its decay is ``1 - l K r``, and ``tolerance`` is a share
    of that.

    Attributes
    ----------
    passed : bool, or None without samples of the data
    excess : each deviation over what is allowed, shaped ``(lags, states, states)``; above one fails
    process_excess : the same for the processes, shaped ``(lags, processes)``
    spread : what the samples vary by: "sampling error" or "run-to-run spread"
    delay : for a model that is corrected for memory, the time from which it predicts; otherwise zero
    """

    timestep_ps: float | None = None
    excess: Array | None = None
    process_excess: Array | None = None
    delay = 0
    drifts_one_way = False

    def __init__(
        self,
        lagtimes: Sequence[int] | Array,
        predictions: Array,
        predictions_samples: Sequence[Array] | Array,
        estimates: Array,
        estimates_samples: Sequence[Array] | Array,
        tolerance: float = TOLERANCE,
        spread: str = "sampling error",
        matrix: Array | None = None,
        delay: int = 0,
    ) -> None:
        super().__init__(
            lagtimes, predictions, predictions_samples, estimates, estimates_samples, MatrixPower(len(predictions[0]))
        )
        self.tolerance, self.spread, self.delay = tolerance, spread, delay
        if self.has_errors and spread == "sampling error":
            self._judge(self.predictions[1] if matrix is None else matrix)

    def _judge(self, matrix: Array) -> None:
        # Both sides come from the same resampled blocks, so most of their error cancels.
        noise = np.asarray(self.estimates_samples) - np.asarray(self.predictions_samples)
        start = 1 if self.delay else 0  # the drop before the delay is not predicted, so it excuses nothing
        relaxed = np.abs(self.estimates - self.estimates[start]).sum(axis=2, keepdims=True) / 2
        self.excess = _excess(self.estimates, self.predictions, noise, self.tolerance * relaxed)
        values, right = np.linalg.eig(matrix)
        order = np.argsort(-np.abs(values), kind="stable")
        order = order[order != np.abs(values - 1).argmin()]
        right, left = right[:, order], np.linalg.pinv(right)[order]
        estimates, predictions, noise = (
            ((matrices @ right) * left.T).sum(axis=-2) for matrices in (self.estimates, self.predictions, noise)
        )
        self._decays = np.abs(1 - predictions), np.abs(1 - estimates)
        self.process_excess = _excess(
            estimates, predictions, noise, self.tolerance * np.abs(estimates - estimates[start])
        )

    @property
    def passed(self) -> bool | None:
        """Whether all predictions hold."""
        if self.excess is None:
            return None
        return bool(self.excess.max() <= 1 and (self.process_excess is None or self.process_excess.max() <= 1))

    @property
    def verdict(self) -> str:
        """The outcome in words."""
        if self.excess is None:
            return "The Chapman-Kolmogorov test has no verdict without sampling errors."
        if self.passed:
            return (
                f"The Chapman-Kolmogorov test passed up to a lag of {format_time(self.lagtimes[-1], self.timestep_ps)}."
            )
        if self.process_excess is not None and self.process_excess.max() > 1:
            process = int((self.process_excess > 1).any(axis=0).argmax())
            lag = int(self.process_excess[:, process].argmax())
            what = f"process {process + 1} to decay by {self._decays[0][lag, process]:.1%}"
            found = f"{self._decays[1][lag, process]:.1%}"
        else:
            lag, i, j = map(int, np.unravel_index(self.excess.argmax(), self.excess.shape))
            what = f"{self.predictions[lag, i, j]:.3g} from state {i} to {j}"
            found = f"{self.estimates[lag, i, j]:.3g}"
        remedy = f"Use {'' if self.delay else 'a longer lag, or '}features that separate the states better."
        if self.drifts_one_way:
            remedy = "The data drifts one way, so the model assumes a return that was never seen. Simulate it."
        return (
            f"The Chapman-Kolmogorov test failed: in {format_time(self.lagtimes[lag], self.timestep_ps)} the model "
            f"predicts {what}, and the data gives {found}. {remedy}"
        )

    def __repr__(self) -> str:
        return self.verdict


def run_test(
    reference: KoopmanModel | Bootstrap, models: Sequence[KoopmanModel | Bootstrap], tolerance: float
) -> CKTest:
    """Compare ``reference`` with ``models`` at multiples of its lag, which must be in ascending order.

    The test is of the plain estimates: a physical one is adjusted by another amount at each lag.
    """
    matrix = (reference.prior if isinstance(reference, Bootstrap) else reference).plain.koopman_matrix
    n_states = len(matrix)
    test = ck_test(models, MatrixPower(n_states), test_model=reference)
    # deeptime's own err_est adds the identity to each lag's samples, which would widen the band.
    estimates = [
        np.array([sample.plain.koopman_matrix for sample in model.samples])
        for model in models
        if isinstance(model, Bootstrap)
    ]
    if estimates:
        estimates.insert(0, np.broadcast_to(np.eye(n_states), estimates[0].shape))
    predictions = [np.array(samples) for samples in test.predictions_samples]
    return CKTest(test.lagtimes, test.predictions, predictions, test.estimates, estimates, tolerance, matrix=matrix)


def run_corrected_test(
    estimates: Estimates, multiples: Sequence[int], resampling: Resampling, tolerance: float
) -> CKTest:
    """Test a model that is corrected for memory, at ascending ``multiples`` of its delay ``d``, beginning with 1.

    The model says nothing of the drop before ``d``. From there it predicts ``K(m d) = K(d) P^(m - 1)``, where ``K`` is
    the plain estimate and ``P`` the model's matrix for the time ``d``. The model was fitted up to ``m = 2``.
    """
    models = estimates.models(None, resampling)
    delay, n = prediction_delay(models[0]), models[0].n_states
    steps = np.array([model.propagator(delay) for model in models])
    start = np.broadcast_to(np.eye(n), steps.shape)
    predicted, found = [start], [start]
    for multiple in multiples:
        window = estimates.window(delay, multiple * delay, resampling)
        inverse = np.linalg.pinv(window.instant, EPSILON, hermitian=True)
        predicted.append(inverse @ window.first @ np.linalg.matrix_power(steps, multiple - 1))
        found.append(inverse @ window.last)
    sides: list[tuple[Array, Any]] = [
        (side[:, 0], side[:, 1:] if len(models) > 1 else []) for side in map(np.array, (predicted, found))
    ]
    test = CKTest(delay * np.array([0, *multiples]), *sides[0], *sides[1], tolerance, matrix=steps[0], delay=delay)
    test.drifts_one_way = models[0].is_adjusted
    return test


def prediction_delay(model: KoopmanModel) -> int:
    """Return the time from which a corrected model predicts: its longest delay, or the lag if it has none."""
    return int(model.delays.max()) or model.lagtime
