"""Reading molecular dynamics files in chunks, with a plain error for each way in which they break."""

import contextlib
import ctypes
import os
import struct
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

import mdtraj as md
import numpy as np

from vampnet_plugin.arrays import Array

_WITH_TOPOLOGY = {".pdb", ".gro", ".h5", ".hdf5", ".lh5", ".arc", ".gsd", ".mol2", ".cif", ".pdbx"}
_WITHOUT_TOPOLOGY = {".dcd", ".xtc", ".trr", ".nc", ".ncdf", ".netcdf", ".mdcrd", ".crd", ".xyz", ".lammpstrj", ".dtr"}
MD_SUFFIXES = _WITH_TOPOLOGY | _WITHOUT_TOPOLOGY
_STDOUT = threading.Lock()


def suffix_of(path: Path) -> str:
    """The extension that names the format, looking past compression."""
    return (path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2") else path).suffix.lower()


@contextlib.contextmanager
def _quiet(path: Path) -> Iterator[None]:
    """Hide the DCD reader's remarks, which it prints from C, and the advice to install netCDF4."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*netCDF4")
        if suffix_of(path) != ".dcd" or os.name != "posix":
            yield
            return
        flush = ctypes.CDLL(None).fflush
        with _STDOUT, open(os.devnull, "wb") as sink:
            flush(None)
            saved = os.dup(1)
            os.dup2(sink.fileno(), 1)
            try:
                yield
            finally:
                flush(None)
                os.dup2(saved, 1)
                os.close(saved)


def _promised_dcd_frames(path: Path) -> int:
    with path.open("rb") as file:
        header = file.read(12)
    if len(header) < 12 or header[4:8] != b"CORD":
        return 0
    return int(struct.unpack("<i" if header[0] == 84 else ">i", header[8:])[0])


def count_frames(path: Path) -> int | None:
    """The number of frames, where the format tells without being read."""
    if suffix_of(path) not in (".dcd", ".xtc", ".trr", ".nc", ".ncdf", ".netcdf", ".h5"):
        return None
    with contextlib.suppress(Exception), _quiet(path), md.open(str(path)) as file:  # read_chunks names the fault
        return len(file)
    return None


def read_chunks(path: Path, topology: md.Topology | None, size: int) -> Iterator[md.Trajectory]:
    """All frames of a file, ``size`` at a time."""
    has_topology = suffix_of(path) in _WITH_TOPOLOGY
    if topology is None and not has_topology:
        raise ValueError(f"{path} holds no topology. Give one with top= (--top), such as a PDB file.")
    reader, n_frames = md.iterload(str(path), chunk=size, top=None if has_topology else topology), 0
    while True:
        try:
            with _quiet(path):
                chunk = next(reader, None)
        except Exception as error:  # each of mdtraj's readers has its own kinds
            if topology is not None and "xyz must be shape" in str(error):
                raise _mismatch(path, topology, str(error).rpartition("supplied")[2].split(",")[1].strip()) from error
            reason = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise OSError(
                f"{path} is truncated or damaged after frame {n_frames:,}, or is no {suffix_of(path)} file ({reason})."
            ) from error
        if chunk is None:
            break
        if has_topology and topology is not None:
            if chunk.n_atoms != topology.n_atoms:
                raise _mismatch(path, topology, str(chunk.n_atoms))
            if not n_frames and [a.name for a in chunk.topology.atoms] != [a.name for a in topology.atoms]:
                raise ValueError(f"The topology does not match {path}: the atoms have other names or another order.")
            chunk.topology = topology
        check_coordinates(chunk.xyz, str(path), n_frames)
        n_frames += len(chunk)
        yield chunk
    promised = _promised_dcd_frames(path) if suffix_of(path) == ".dcd" else 0
    if n_frames < promised:
        raise OSError(
            f"{path} is truncated: its header promises {promised:,} frames, and it holds {n_frames:,}. "
            "To keep those, rewrite the file with mdconvert."
        )
    if not n_frames:
        raise OSError(f"{path} is empty: it holds no frames.")


def check_coordinates(xyz: Array, label: str, first_frame: int) -> None:
    """Refuse frames that a crash or a cut-off file has left without usable coordinates."""
    largest = np.abs(xyz).max(axis=(1, 2))
    for is_bad, cause in ((~np.isfinite(largest), "NaN or infinite"), ((largest == 0) | (largest > 1e30), "blank")):
        if is_bad.any():
            raise ValueError(
                f"{label} has {cause} coordinates at frame {first_frame + is_bad.argmax()}: the simulation blew up, "
                "or the file is truncated."
            )


def _mismatch(path: Path, topology: md.Topology, n_atoms: str) -> ValueError:
    return ValueError(
        f"The topology does not match {path}: it has {topology.n_atoms} atoms, and the file has {n_atoms}. "
        "Use the topology of exactly the atoms that were written."
    )
