"""Files and mdtraj trajectories behind one interface."""

from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import mdtraj as md

from vampnet_plugin.data.frames import spans
from vampnet_plugin.data.readers import formats
from vampnet_plugin.data.readers.chunks import Chunk, Request, from_mdtraj

Structures: TypeAlias = Path | md.Trajectory


def chunks_of(item: Structures, label: str, request: Request) -> Iterator[Chunk]:
    """Yield all frames of a source, a chunk at a time."""
    if isinstance(item, Path):
        return formats.read_chunks(item, request)
    if not len(item):
        raise ValueError(f"The {label} is empty.")
    if item.n_atoms != request.n_atoms:
        raise ValueError(f"The topology has {request.n_atoms} atoms and does not match {label}, with {item.n_atoms}.")
    formats.check_coordinates(item.xyz, label, 0)
    whole = from_mdtraj(item)
    return (whole.part(rows) for rows in spans(len(item), request.size))


def first_frames(item: Structures, label: str, request: Request) -> Chunk:
    """Return the first chunk of a source."""
    return next(chunks_of(item if isinstance(item, Path) else item.slice(slice(request.size), False), label, request))


def own_topology(item: Structures) -> md.Topology | None:
    """Return the topology that comes with the frames, if any."""
    if not isinstance(item, Path):
        return item.topology
    readers = formats.format_of(item)
    return formats.read_topology(item) if readers and readers.topology else None


def count_frames(item: Structures) -> int:
    """Return the number of frames, or zero where only reading would tell."""
    return (formats.count_frames(item) or 0) if isinstance(item, Path) else len(item)
