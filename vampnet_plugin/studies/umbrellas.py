"""Umbrella windows and unbiased runs together: deeptime's TRAM over a network's states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from deeptime.markov.msm import MarkovStateModel, TRAMModel

from vampnet_plugin.data.checks import per_frame
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.limits import check_memory
from vampnet_plugin.data.loading import read
from vampnet_plugin.data.trajectories import Trajectories, frames_of_lag, with_bias
from vampnet_plugin.estimator import VAMPNet, variant
from vampnet_plugin.kinetics.counting import FEW_EVENTS
from vampnet_plugin.kinetics.estimators.biased import biased_model
from vampnet_plugin.kinetics.estimators.tram import Runs, connected_windows, log_weights
from vampnet_plugin.kinetics.uncertainty import log_normal_interval
from vampnet_plugin.kinetics.wording import named_states
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.display import (
    Record,
    ShownAsTable,
    TextTable,
    cells,
    of_quantity,
    record,
    time_cells,
    time_record,
)
from vampnet_plugin.support.exceptions import collected_warnings, listing, warn, whole_number
from vampnet_plugin.support.units import Lag, thermal_energy

DISAGREEMENT = 1.0  # kT


@dataclass(frozen=True, repr=False)
class Umbrellas(ShownAsTable):
    """The unbiased ensemble, from all runs.

    Attributes
    ----------
    states : gives the memberships. It was trained on biased runs, and has no kinetics of its own
    tram : deeptime's model of the windows
    stationary_distribution : the unbiased populations
    msm : the unbiased kinetics, or None unless unbiased runs pass between the states
    samples : the populations and timescales of each bootstrap sample
    """

    states: VAMPNetModel
    tram: TRAMModel
    stationary_distribution: Array
    msm: MarkovStateModel | None
    n_events: int
    samples: list[tuple[Array, Array]]
    timestep_ps: float | None

    @property
    def free_energies(self) -> Array:
        """In kT, above the most populated state."""
        return np.asarray(np.log(self.stationary_distribution.max() / self.stationary_distribution))

    def timescales(self, k: int | None = None) -> Array:
        """Return the unbiased relaxation times in frames."""
        if self.msm is None:
            raise ValueError(
                "Timescales need unbiased runs that pass between all the states, in one direction at least."
            )
        return np.asarray(self.msm.timescales(k))

    def interval(self, quantity: str = "stationary_distribution") -> tuple[Array, Array]:
        """Return the 95 % bounds of "stationary_distribution" or "timescales", from the spread of their logarithms."""
        if quantity not in ("stationary_distribution", "timescales"):
            raise ValueError(f"Choose 'stationary_distribution' or 'timescales', not {quantity!r}.")
        if not self.samples:
            raise ValueError("There are no samples. Pass n_samples=20 to vp.tram.")
        shares, times = map(np.array, zip(*self.samples, strict=True))
        if quantity == "timescales":
            return log_normal_interval(self.timescales(), times)
        low, high = log_normal_interval(self.stationary_distribution, shares)
        return low, np.minimum(high, 1)

    def records(self) -> list[Record]:
        """Return the populations, and the timescales where they are physical."""

        def with_bounds(quantity: str, values: Array) -> Any:
            return np.column_stack([values, *(self.interval(quantity) if self.samples else [values * np.nan] * 2)])

        shares = with_bounds("stationary_distribution", self.stationary_distribution)
        times = with_bounds("timescales", self.timescales()) if self.msm else ()
        rows = [record("population", *share, index=state) for state, share in enumerate(shares)]
        return rows + [
            time_record("timescale", t, a, b, self.timestep_ps, index=i) for i, (t, a, b) in enumerate(times, 1)
        ]

    def table(self) -> TextTable:
        """Tabulate the populations, and the timescales where they are physical."""
        records = self.records()
        span = "{low:.2%} to {high:.2%}" if self.samples else ""
        rows = []
        for row, energy in zip(of_quantity(records, "population"), self.free_energies, strict=True):
            rows.append(cells(row | {"energy": energy}, "state {index}", "{estimate:.2%}, {energy:.2f} kT", span))
        for row in of_quantity(records, "timescale"):
            rows.append([f"timescale {row['index']}", *time_cells(row)])
        note = f"The timescales rest on {self.n_events:,} passage(s) in unbiased runs."
        return TextTable(
            "TRAM",
            ["", "estimate", "95 % interval"],
            rows,
            [note if self.msm else "No timescales: they need unbiased runs that pass between the states."],
        )


def _harmonic(
    data: Trajectories, coordinate: Any, centres: Any, constants: Any, period: float | None
) -> tuple[Array, Array]:
    """Return each run's ensemble, and each frame's energy ``k (x - centre)^2 / 2`` in all. Ensemble 0 has none."""
    values = per_frame(coordinate, data.lengths, "coordinate").astype(float).reshape(sum(data.lengths), -1)
    if len(centres) != len(data):
        raise ValueError(f"centres needs one entry per trajectory, {len(data)} in all, with None for an unbiased run.")
    is_window = np.array([centre is not None for centre in centres])
    constants = [constants] * len(data) if np.ndim(constants) == 0 else constants
    if len(constants) != len(data):
        raise ValueError(f"force_constants is one number, or one entry for each of the {len(data)} trajectories.")
    ones = np.ones(values.shape[1])
    rows = np.array(
        [
            [*(ones * c), *(ones * k)] if w else [*(0 * ones)] * 2
            for c, k, w in zip(centres, constants, is_window, strict=True)
        ]
    )
    is_window &= rows[:, len(ones) :].any(axis=1)
    windows, numbers = np.unique(rows[is_window], axis=0, return_inverse=True)
    check_memory(32 * len(values) * len(windows) * len(ones), "The windows' energies", "Use a stride.")
    offsets = values[:, None] - windows[:, : len(ones)]
    offsets -= 0 if period is None else period * np.rint(offsets / period)
    ensembles = np.zeros(len(data), dtype=int)
    ensembles[is_window] = numbers.ravel() + 1
    return ensembles, np.pad((windows[:, len(ones) :] * offsets**2).sum(axis=2) / 2, ((0, 0), (1, 0)))


def _check_connected(groups: list[Array], ensembles: Array, centres: Sequence[Any]) -> None:
    if len(groups) == 1:
        return
    centre_of = {
        ensemble: np.round(centre, 6).tolist() for ensemble, centre in zip(ensembles, centres, strict=True) if ensemble
    }
    described = [f"[{listing((centre_of[ensemble] for ensemble in group), 12)}]" for group in groups]
    raise ValueError(
        f"The windows fall into {len(groups)} groups that do not overlap, with the centres {' and '.join(described)}. "
        "The free energy of one group relative to another cannot be known. Add windows between them."
    )


def _renumbered(model: VAMPNetModel, order: Array, populations: Array) -> VAMPNetModel:
    """Return the result with its states in this order, and with these unbiased populations."""
    numbers = np.argsort(order)
    moments = model.sampled_moments.reordered(order)
    rare_states = [sorted(numbers[states].tolist()) for states in model.events.rare_states]
    kinetic_model = biased_model(moments, populations)
    return VAMPNetModel(
        network=replace(model.network, order=model.network.order[order]),
        kinetic_model=kinetic_model,
        plain_model=kinetic_model,
        sampled_moments=moments,
        reversible=False,
        provenance=model.provenance,
        history=model.history,
        events=model.events._replace(rare_states=rare_states),
        warnings=[],
        settings=model.settings,
    )


def tram(
    data: Any,
    coordinate: Any,
    centres: Sequence[Any],
    force_constants: Any,
    temperature: float,
    n_states: int,
    lagtime: Lag,
    *,
    energy_unit: str = "kJ/mol",
    period: float | None = None,
    estimator: VAMPNet | None = None,
    n_samples: int = 0,
    seed: int = 0,
) -> Umbrellas:
    """Estimate unbiased populations from umbrella windows, and kinetics if there are unbiased runs among them.

    The network is trained with weights from MBAR, so that its states are the wells and not the windows. TRAM is that of
    Wu, Paul, Wehmeyer and Noé, PNAS 113, E3221 (2016).

    Parameters
    ----------
    data
        All trajectories, biased or not.
    coordinate : list of arrays
        The restrained coordinate of each frame. Several coordinates make the columns of each array.
    centres : sequence
        The centre of each trajectory's restraint, and None for an unbiased run.
    force_constants : float or sequence
        The ``k`` in ``k (x - centre)^2 / 2``, in ``energy_unit``: one for all, or one for each trajectory.
    temperature : float
        In kelvin.
    n_states : int
        The number of wells.
    lagtime : int or str
        In frames, or a time. It must be longer than a run wavers at a barrier.
    energy_unit : {"kJ/mol", "kcal/mol", "eV"}
        That of the force constants.
    period : float, optional
        The period of the coordinate, such as 2 pi for an angle.
    estimator : VAMPNet, optional
        Supplies the network's other settings.
    n_samples : int
        The number of bootstrap samples. Each takes as long as the estimate, and twenty suffice.
    seed : int
        Decides the fit and the samples.

    Returns
    -------
    Umbrellas
        The unbiased populations and free energies, and the timescales in frames.
    """
    data, thermal = read(data), thermal_energy(temperature, energy_unit)
    n_states, lag = whole_number("n_states", n_states, 2), frames_of_lag(data, lagtime)
    if min(data.lengths) <= lag:
        raise ValueError(f"Every trajectory must be longer than the lag of {lag} frames; one has {min(data.lengths)}.")
    ensembles, joined = _harmonic(data, coordinate, centres, force_constants, period)
    if not ensembles.any():
        raise ValueError("No trajectory has a centre and a force constant. For unbiased runs alone, use vp.VAMPNet.")
    energies = Frames(data).split(joined / thermal)
    with collected_warnings(said := list[str]()):  # a gap is the likelier cause, and gets the clearer message
        logs = log_weights(energies, ensembles)
    _check_connected(connected_windows(energies, logs, ensembles), ensembles, centres)
    for text in said:
        warn(text)
    # The roots of the weights keep the barriers, and still let a rare well count.
    largest = max(each.max() for each in logs)
    weighted = with_bias(
        data, [np.exp((each - largest) / 2) for each in logs], f"Umbrella windows at {temperature:g} K."
    )
    with collected_warnings([]):  # they would be about pooling the windows, which TRAM does
        network = variant(estimator, n_states=n_states, lagtime=lag, seed=seed).fit_fetch(weighted)
    dtrajs = network.dtrajs(weighted)
    if empty := np.setdiff1d(
        np.arange(n_states), np.concatenate(dtrajs)[np.repeat(ensembles > 0, data.lengths)]
    ).tolist():
        raise ValueError(f"No window reaches {named_states(empty)}. Use fewer states or more windows.")
    runs = Runs(dtrajs, energies, logs, ensembles, lag, n_states).between_cores()
    expected = runs.window_energies()
    order = np.argsort(expected, kind="stable")
    runs = replace(runs, dtrajs=[np.argsort(order)[states] for states in runs.dtrajs])
    model, populations, msm = runs.solve()
    if (gap := np.ptp((np.log(populations) + expected[order])[np.isfinite(expected[order])])) > DISAGREEMENT:
        warn(f"TRAM and MBAR differ by {gap:.1f} kT. Use a longer lag, more states or longer windows.")
    network = _renumbered(network, order, populations)
    if msm is None and not ensembles.all():
        warn(
            "There are no timescales, because the unbiased runs do not pass from well to well. Sliding down from a "
            "barrier is no passage. Start unbiased runs inside the rare states, and let them run until some leave."
        )
    elif msm is not None and runs.n_events < FEW_EVENTS:
        warn(f"The timescales rest on {runs.n_events} passage(s) in unbiased runs. Start more in the rare states.")
    rng, samples = np.random.default_rng(seed), []
    for _ in range(whole_number("n_samples", n_samples, 0)):
        _, shares, sample = runs.resampled(rng).solve()
        samples.append((shares, np.full(n_states - 1, np.inf) if sample is None else sample.timescales()))
    return Umbrellas(network, model, populations, msm, runs.n_events, samples, data.timestep_ps)
