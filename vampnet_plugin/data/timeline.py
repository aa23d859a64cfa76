"""Time stamps: the step between frames, and the repeats and gaps that restarts leave."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.units import same_time
from vampnet_plugin.exceptions import warn


class Timeline(NamedTuple):
    """The step (None if the stamps say nothing), and the stretches of evenly spaced frames."""

    step: float | None
    runs: list[slice]


def read_timeline(times: Array, label: str, repair: bool, resolution: float = 0.0) -> Timeline:
    """Check that frames are evenly spaced.

    With ``repair`` the frames are split where they are not, and frames that a restart computed again are dropped
    from the earlier run. ``resolution`` is the rounding of the stamps, beyond that of their number type.
    """
    whole = [slice(0, len(times))]
    if not np.isfinite(times).all():
        raise ValueError(f"{label} has no valid time at frame {np.flatnonzero(~np.isfinite(times))[0]}.")
    if len(times) < 2 or times.min() == times.max():
        return Timeline(None, whole)
    rounding = resolution + 2 * np.spacing(np.abs(times[1:])).astype(np.float64)
    times = times.astype(np.float64)
    steps = np.diff(times)
    if not (steps > 0).any():
        raise ValueError(f"Time runs backwards in {label}.")
    step = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    is_regular = np.abs(steps - step) <= rounding + rounding[np.argmin(np.abs(steps - step))] + 0.01 * step
    step = _simplest(steps[is_regular].mean(), rounding.max() / is_regular.sum())
    breaks = np.flatnonzero(~is_regular) + 1
    if not len(breaks):
        return Timeline(step, whole)
    frame = breaks[0]
    cause = "repeated frames" if steps[frame - 1] <= 0 else "missing frames or a changed time step"
    finding = (
        f"{label} has {cause} at frame {frame}, as a restart leaves: time goes from {times[frame - 1]:.10g} to "
        f"{times[frame]:.10g}, and the usual step is {step:g}"
    )
    if not repair:
        raise ValueError(f"{finding}. Repair the file, or pass restarts='split' (--restarts split).")
    runs = []
    for start, stop in zip([0, *breaks], [*breaks, len(times)], strict=True):
        # A clock that starts over marks another run, not the same frames again.
        if stop < len(times) and times[stop] > times[0] + step:
            stop = start + int(np.searchsorted(times[start:stop], times[stop] - step / 2))
        runs.append(slice(int(start), int(stop)))
    runs = [run for run in runs if run.stop - run.start > 1]
    dropped = len(times) - sum(run.stop - run.start for run in runs)
    warn(f"{finding}. {dropped:,} frame(s) were dropped, and no pair spans a gap.")
    return Timeline(step, runs)


def _simplest(value: float, error: float) -> float:
    """The number with the fewest digits within ``error`` of ``value``."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(candidate for candidate in candidates if abs(candidate - value) <= max(error, 1e-6 * value))


def common_timestep(steps: Sequence[tuple[str, float | None]], given: float | None) -> float | None:
    """The one time step of all files. The user's ``given`` step overrides theirs, but cannot reconcile them."""
    known = [(label, step) for label, step in steps if step is not None]
    for label, step in known:
        if not same_time(step, known[0][1]):
            raise ValueError(
                f"The files have different time steps: {known[0][1]:g} ps in {known[0][0]} and {step:g} ps in "
                f"{label}. One lag would mean two times. Write them out at the same spacing."
            )
    if given is not None:
        if known and not same_time(given, known[0][1]):
            warn(f"Using the given time step of {given:g} ps, although {known[0][0]} says {known[0][1]:g} ps.")
        return given
    if 0 < len(known) < len(steps):
        silent = next(label for label, step in steps if step is None)
        warn(
            f"{silent} has no time stamps, so its frames may not be {known[0][1]:g} ps apart as in {known[0][0]}. "
            "If they are, say so with timestep= (--timestep)."
        )
        return None
    return known[0][1] if known else None
