"""What is reported of a passage from a source to a target, whether those are states or sets of frames."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vampnet_plugin.kinetics.analysis.network import Flux, Node, PassageNetwork
from vampnet_plugin.kinetics.counting import FEW_EVENTS, Count
from vampnet_plugin.kinetics.uncertainty import FEWEST_EVENTS, Uncertainty, passage_interval, waiting_interval
from vampnet_plugin.kinetics.wording import counted
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.display import Record, ShownAsTable, TextTable, record, time_cell, time_cells, time_record
from vampnet_plugin.support.exceptions import one_of
from vampnet_plugin.support.units import format_rate, format_span, format_time

PATHWAY_SHARE = 0.99
MAX_PATHWAYS = 5
HARMLESS_RATIO = 1.1  # between two passage times, however narrow their intervals are
QUANTITIES = ("mfpt", "rate", "free_energy")
PASSAGE_TIME = "mean first-passage time"  # its name in records


class Counted(Count):
    """What the runs themselves show of a passage, with no model. Flicker at the borders is not counted.

    Attributes
    ----------
    n_events : int
        The passages from the source to the target, by any route.
    waited : float
        The frames from each visit to the source until the next one to the target, or until the run ends.
    """

    @property
    def mfpt(self) -> float:
        """The frames waited per passage, or NaN if there is none."""
        return self.waited / self.n_events if self.n_events else np.nan

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return Poisson's exact interval of ``mfpt``."""
        return waiting_interval(self, confidence)


class Pathway(NamedTuple):
    """The states in the order of their visits, and this route's share of the flux."""

    states: list[Node]
    share: float


class Rates(ShownAsTable, ABC):
    """A passage from the ``source`` to the ``target``. Times are in frames, and the table has physical units.

    A passage that the data shows fewer than three times has only a bound. Its estimates are then NaN, and
    :meth:`interval` gives the bound.

    Attributes
    ----------
    mfpt, median : float
        The mean and the median first-passage time. Rare detours make the mean far longer than the median.
    rate : float
        ``1 / mfpt``, per frame.
    counted : Counted
        What the runs themselves show: its ``mfpt``, ``n_events`` and ``interval()``.
    n_events : int
        The passages in the data.
    is_lower_bound : bool
        Whether the passage time may be longer by any amount, so that its interval has no upper end.
    pathways : list of Pathway
        The main routes, by falling share of the flux.
    """

    source: Any
    target: Any
    counted: Counted
    uncertainty: Uncertainty
    timestep_ps: float | None

    @property
    @abstractmethod
    def ends(self) -> tuple[str, str]:
        """How messages name the source and the target."""

    @property
    @abstractmethod
    def network(self) -> PassageNetwork:
        """The two ends and the states between them, with their rates and visits."""

    @property
    def timed_matrix(self) -> Array:
        """The rates of the ``network``, such that they give the mean first-passage time."""
        return np.asarray(self.network.matrices[0])

    @property
    def flux(self) -> Flux | None:
        """From deeptime's transition path theory; None where the data does not connect the two ends both ways."""
        return self.network.flux

    @property
    @abstractmethod
    def populations(self) -> Array:
        """The populations of the source and the target, for each of ``uncertainty.population_rows()``."""

    @property
    @abstractmethod
    def _times(self) -> Array:
        """The mean first-passage time of the data, and then that of each sample."""

    @abstractmethod
    def _median(self) -> float: ...

    @abstractmethod
    def _connections(self) -> tuple[bool, bool]:
        """Say whether the data leads from the source to the target, and whether it leads back."""

    @property
    @abstractmethod
    def _shortfall(self) -> str | None:
        """Why the passage time may be too short although it is seen often enough, if it may."""

    def _unseen_factor(self, confidence: float) -> float:
        return 1.0

    @property
    def n_events(self) -> int:
        return self.counted.n_events

    @property
    def _has_estimate(self) -> bool:
        return self.n_events >= FEWEST_EVENTS and bool(np.isfinite(self._times[0]))

    @property
    def is_lower_bound(self) -> bool:
        return bool(np.isinf(self.interval()[1]))

    @property
    def mfpt(self) -> float:
        return float(self._times[0]) if self._has_estimate else np.nan

    @cached_property
    def median(self) -> float:
        return self._median() if self._has_estimate else np.nan

    @property
    def rate(self) -> float:
        return 1 / self.mfpt

    @property
    def mfpt_ps(self) -> float:
        """The mean first-passage time in picoseconds."""
        if self.timestep_ps is None:
            raise ValueError("The time step is unknown. Give it to vp.load: timestep='1 ns'.")
        return self.mfpt * self.timestep_ps

    @property
    def rate_per_second(self) -> float:
        """One over the mean first-passage time, in 1/s."""
        return 1e12 / self.mfpt_ps

    @property
    def samples(self) -> Array:
        """The bootstrap samples of ``mfpt``."""
        return self._times[1:]

    @property
    def _energies(self) -> Array:
        source, target = self.populations.clip(1e-300).T
        return np.asarray(np.log(source / target))

    @property
    def free_energy_kt(self) -> float:
        """The free energy of the target less that of the source, in kT. It is NaN unless the data leads both ways."""
        return float(self._energies[0]) if all(self._connections()) else np.nan

    @cached_property
    def pathways(self) -> list[Pathway]:
        """The main routes of the :attr:`flux`."""
        if self.flux is None:
            return []
        flux, states = self.flux
        pathways = []
        for nodes, carried in zip(*flux.pathways(fraction=PATHWAY_SHARE), strict=True):
            pathways.append(Pathway([states[node] for node in nodes], float(carried / flux.total_flux)))
        return sorted(pathways, key=lambda pathway: -pathway.share)[:MAX_PATHWAYS]

    def interval(self, quantity: str = "mfpt", confidence: float = 0.95) -> tuple[float, float]:
        """Return the interval of the passage time, the rate or the free-energy difference.

        Parameters
        ----------
        quantity : {"mfpt", "rate", "free_energy"}
            Which one.
        confidence : float
            The probability that the interval is to hold.

        Returns
        -------
        low, high : float
            In frames, per frame, or in kT.
        """
        if one_of("quantity", quantity, QUANTITIES) == "free_energy":
            lowest, highest = map(float, self.uncertainty.equilibrium(self._energies, confidence))
            leads_there, leads_back = self._connections()
            return lowest if leads_back else -np.inf, highest if leads_there else np.inf
        if self.n_events == 0:
            low, high = self.counted.interval(confidence)
        else:
            is_open = not self._has_estimate or self._shortfall is not None
            low, high = passage_interval(
                self._times, self.counted, self._unseen_factor(confidence), is_open, confidence
            )
        if quantity == "rate":
            return 1 / high, 1 / low if low else np.inf
        return low, high

    @property
    def disagrees(self) -> bool:
        """Whether the model's passage time and the counted one differ by more than their intervals allow."""
        if not self._has_estimate:
            return False
        low, high = self.interval()
        counted_low, counted_high = self.counted.interval()
        ratio = self.mfpt / self.counted.mfpt
        return (low > counted_high and ratio > HARMLESS_RATIO) or (high < counted_low and 1 / ratio > HARMLESS_RATIO)

    @property
    def disagreement(self) -> str | None:
        """How the model's passage time differs from the counted one, if it :attr:`disagrees`."""
        if not self.disagrees:
            return None
        cause = "Counting is too slow where runs end during a passage, or where brief visits are taken for flicker."
        if self.mfpt > self.counted.mfpt:
            cause = (
                "Rare long detours that the runs hardly show can rule the model's mean. Its median is "
                f"{format_time(self.median, self.timestep_ps)}."
            )
        return (
            f"From {' to '.join(self.ends)}, the model's passage time of {format_time(self.mfpt, self.timestep_ps)} "
            f"disagrees with the counted one of {format_time(self.counted.mfpt, self.timestep_ps)}, beyond both "
            f"intervals. {cause} Or else the states hide a slow process. Quote both."
        )

    @property
    def doubts(self) -> list[str]:
        """What few passages or short runs leave unknown, and any disagreement with counting."""
        seen = f"The data holds {counted(self.n_events, 'passage')} from {' to '.join(self.ends)}"
        bound = f"the passage time is at least {format_time(self.interval()[0], self.timestep_ps)}."
        doubts = []
        if self.n_events < FEWEST_EVENTS:
            doubts.append(f"{seen}, too few for more than a bound: {bound}")
        elif self.is_lower_bound:
            cause = self._shortfall or "Some runs enter a state from which none leads on to the target."
            doubts.append(f"{cause} So from {' to '.join(self.ends)} there is only a lower bound: {bound}")
        elif self.n_events < FEW_EVENTS:
            doubts.append(f"{seen}. Quote the rate only with its interval.")
        if self.disagreement:
            doubts.append(self.disagreement)
        return doubts

    def passage_record(self, quantity: str = PASSAGE_TIME, **labels: Any) -> Record:
        """Return the passage time as a row of numbers, with its median and the counted one in the same unit."""
        step = self.timestep_ps or 1
        row = time_record(quantity, self.mfpt, *self.interval(), self.timestep_ps, **labels)
        row["median"] = self.median * step
        row["counted"] = self.counted.mfpt * step
        row["events"] = self.n_events
        row["disagrees"] = bool(self.disagrees)
        return row

    def records(self) -> list[Record]:
        """Return the passage time, the free energy and the pathways' shares of the flux."""
        rows = [self.passage_record(), record("free energy", self.free_energy_kt, *self.interval("free_energy"), "kT")]
        names = self.uncertainty.names
        return rows + [record(f"pathway {names.route(each.states, ' to ')}", each.share) for each in self.pathways]

    def _rate_row(self) -> list[str]:
        slowest, fastest = self.interval("rate")
        estimate = format_rate(self.rate, self.timestep_ps) if self._has_estimate else ""
        start = f"{format_rate(slowest, self.timestep_ps)} to" if slowest else "at most"
        return ["rate", estimate, f"{start} {format_rate(fastest, self.timestep_ps)}"]

    def table(self) -> TextTable:
        """Tabulate the passage time beside the counted one, the rate, the free energy and the pathways."""
        passage, energy, *_ = self.records()
        counted_span = format_span(*self.counted.interval(), self.timestep_ps)
        rows = [
            [PASSAGE_TIME, *time_cells(passage)],
            ["counted in the runs", time_cell(passage, "counted"), counted_span],
            ["median first-passage time", time_cell(passage, "median"), ""],
            self._rate_row(),
            ["free energy", *energy_cells(energy["estimate"], energy["low"], energy["high"], energy["unit"])],
        ]
        names = self.uncertainty.names
        rows += [[f"pathway {names.route(path.states)}", f"{path.share:.0%}", ""] for path in self.pathways]
        title = f"From {' to '.join(self.ends)}: {counted(self.n_events, 'passage')} in the data"
        return TextTable(title, ["", "estimate", "95 % interval"], rows, self.doubts)


def energy_cells(energy: float, low: float, high: float, unit: str) -> list[str]:
    """Format a free energy and its interval, which may be open at either end."""
    if np.isfinite(energy):
        return [f"{energy:+.2f} {unit}", f"{low:+.2f} to {high:+.2f} {unit}"]
    if np.isfinite(low):
        return ["", f"at least {low:+.2f} {unit}"]
    if np.isfinite(high):
        return ["", f"at most {high:+.2f} {unit}"]
    return ["", "unknown"]
