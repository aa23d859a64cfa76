"""The record of an automatic choice of lag and number of states."""

from dataclasses import dataclass, field

from vampnet_plugin.data.units import format_time
from vampnet_plugin.display import ShownAsTable, TextTable

SHOWN_TIMESCALES = 6


@dataclass(frozen=True, repr=False)
class Choice(ShownAsTable):
    """What was chosen, and why. Lags and timescales are in frames.

    Attributes
    ----------
    n_states, lagtime : the choice; one state means that nothing is slow
    has_levelled : whether the timescales have levelled off at that lag; if not, they are lower bounds
    reasons : in words
    runners_up : ``(n_states, lagtime, why not)``
    lagtimes, timescales : the scan, with one row of timescales per lag
    later_lags : where timescales have not levelled off, the lags up to which their intervals reach
    """

    n_states: int
    lagtime: int
    has_levelled: bool
    reasons: list[str]
    runners_up: list[tuple[int, int, str]]
    lagtimes: list[int]
    timescales: list[list[float]]
    timestep_ps: float | None
    later_lags: list[int] = field(default_factory=list)

    @property
    def headline(self) -> str:
        """The choice in one line."""
        states = f"{self.n_states} state{'s' * (self.n_states > 1)}"
        return f"Chose {states} at a lag of {format_time(self.lagtime, self.timestep_ps)}"

    @property
    def alternatives(self) -> list[str]:
        """The runners-up in words."""
        return [
            f"Runner-up: {n} states at {format_time(lag, self.timestep_ps)}; {why}." for n, lag, why in self.runners_up
        ]

    def table(self) -> TextTable:
        """The scan, the reasons and the runners-up."""
        shown = max(SHOWN_TIMESCALES, self.n_states)
        rows = [
            [
                format_time(lag, self.timestep_ps) + " *" * (lag == self.lagtime),
                ", ".join(format_time(time, self.timestep_ps) for time in times[:shown] if time > lag / 2),
            ]
            for lag, times in zip(self.lagtimes, self.timescales, strict=True)
        ]
        return TextTable(
            self.headline, ["lag", "timescales of the scan's network"], rows, self.reasons + self.alternatives
        )
