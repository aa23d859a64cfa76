"""GROMACS trajectories, whose step numbers tell real time stamps from made-up ones."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mdtraj.formats import XTCTrajectoryFile

from vampnet_plugin.data.readers.chunks import Chunk, Request, batched

TRR_MAGIC = 1993
_TRR_HEADER = struct.Struct(">3i12s13i")


def read_xtc(path: Path, request: Request) -> Iterator[Chunk]:
    """Read an XTC file with mdtraj."""
    with XTCTrajectoryFile(str(path)) as file:
        while len((frames := file.read(request.size))[0]):
            xyz, times, steps, cells = frames
            yield Chunk(xyz, cells, times, steps)


def read_trr(path: Path, request: Request) -> Iterator[Chunk]:
    """Read the frames that have positions. mdtraj would fill the others with whatever is in memory."""
    return batched(_trr_frames(path), request.size)


def _trr_frames(path: Path) -> Iterator[Chunk]:
    with path.open("rb") as file:
        while header := file.read(_TRR_HEADER.size):
            magic, _, _, _, *sizes, n_atoms, step, _ = _TRR_HEADER.unpack(header)
            if magic != TRR_MAGIC:
                raise ValueError("a frame lacks the mark of the format")
            cell_bytes, position_bytes = sizes[2], sizes[7]
            width = cell_bytes // 9 or max(sizes[7:]) // (3 * n_atoms)
            n_values = 2 + sum(sizes) // width  # the time and lambda come first
            values = np.frombuffer(file.read(n_values * width), f">f{width}", n_values).astype(f"f{width}")
            if position_bytes:
                xyz = values[2 + sum(sizes[:7]) // width :][: 3 * n_atoms].reshape(-1, 3)
                yield Chunk(xyz, values[2:11].reshape(3, 3) if cell_bytes else None, values[0], np.array(step))
