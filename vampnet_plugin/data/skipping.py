"""Leaving out the start of each run, during which it equilibrates."""

import math
from dataclasses import replace

import numpy as np

from vampnet_plugin.data.bias.weights import normalised
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.data.units import TOLERANCE, Lag, picoseconds
from vampnet_plugin.exceptions import listing, warn, whole_number


def _stored_frames(skip: Lag, data: Trajectories) -> int:
    if not isinstance(skip, str) or skip.strip().isdigit():
        return whole_number(
            "skip (in stored frames, or a time such as '10 ns')", int(skip) if isinstance(skip, str) else skip, 0
        )
    if data.timestep_ps is None:
        raise ValueError(f"skip={skip!r} is a time, but the time step is unknown. Give timestep=, or skip in frames.")
    frames = picoseconds(skip) / data.timestep_ps * data.provenance.stride
    return round(frames) if abs(frames - round(frames)) < min(0.5, TOLERANCE * frames) else math.ceil(frames)


def without_start(data: Trajectories, skip: Lag | None) -> Trajectories:
    """Drop the first ``skip`` of each run. A stretch that follows a restart loses only what lies within that time."""
    if skip is None or not (n_stored := _stored_frames(skip, data)):
        return data
    if data.run_weights and not data.provenance.bias:
        raise ValueError("skip= would shorten every segment of a weighted-ensemble run. Slice the segments instead.")
    firsts = [source.first for source in data.sources or ()] or [0] * len(data)
    cuts = {index: max(0, -((first - n_stored) // data.provenance.stride)) for index, first in enumerate(firsts)}
    if gone := [index for index, cut in cuts.items() if cut >= len(data[index])]:
        if len(gone) == len(data):
            raise ValueError(f"skip={skip!r} leaves nothing: the longest trajectory has {max(data.lengths):,} frames.")
        warn(f"skip={skip!r} leaves nothing of {listing(map(data.label, gone))}.")
    cuts = {index: cut for index, cut in cuts.items() if index not in gone}
    old, runs = data.sources, data.run_weights
    sources = old and [replace(old[i], first=old[i].first + cut * old[i].stride) for i, cut in cuts.items()]
    with np.errstate(divide="ignore"):
        weights = runs and [normalised([np.log(runs[i].values[cut:]) + runs[i].level])[0] for i, cut in cuts.items()]
    note = f"The first {n_stored:,} stored frame(s) of each run are left out."
    provenance = replace(data.provenance, notes=(*data.provenance.notes, note))
    kept = Trajectories([data[index][cut:] for index, cut in cuts.items()], provenance, sources, weights=weights)
    kept.n_checked = len(kept)
    return kept
