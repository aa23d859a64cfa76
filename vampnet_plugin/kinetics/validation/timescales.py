"""Implied timescales against the lag, with the corrected ones beside the plain."""

from typing import NamedTuple

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.kinetics.estimation.estimates import Estimates
from vampnet_plugin.kinetics.validation.bootstrap import interval


class CorrectedTimescales(NamedTuple):
    """The timescales that are corrected for memory, against the longest lag that each estimate uses, all in frames.

    Attributes
    ----------
    lagtimes : array of shape (n_lags,)
    timescales, low, high : arrays of shape (n_lags, n_processes)
        The estimates and their 95 % sampling error. They are NaN where a process is too fast for the lag.
    reported, reported_lagtimes : arrays of shape (n_processes,)
        The model's timescales, and the lags that they come from.
    """

    lagtimes: Array
    timescales: Array
    low: Array
    high: Array
    reported: Array
    reported_lagtimes: Array

    @classmethod
    def of(cls, estimates: Estimates) -> "CorrectedTimescales | None":
        """Return those behind the model of ``estimates``, or None if that is plain."""
        if not (model := estimates.koopman()).is_corrected:
            return None
        reported = model.timescales(), np.where(model.delays, 2 * model.delays, model.lagtime)
        if estimates.finer is not None or (scan := estimates.delay_scan) is None:
            nothing = np.zeros((0, model.n_states - 1))
            return cls(np.zeros(0), nothing, nothing, nothing, *reported)
        rates = np.full((len(scan.delays) - 1, scan.decay_rates.shape[1], model.n_states - 1), np.nan)
        rates[..., : scan.decay_rates.shape[2]] = scan.decay_rates[1:]
        with np.errstate(divide="ignore"):
            times = 1 / np.maximum(rates, 0)
        return cls(2 * np.array(scan.delays[1:]), times[:, 0], *interval(times[:, 1:].swapaxes(0, 1)), *reported)
