"""The formats that mdtraj reads well."""

import importlib.util
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mdtraj as md
import numpy as np
from mdtraj.formats import NetCDFTrajectoryFile

from vampnet_plugin.data.frames import spans
from vampnet_plugin.data.readers.chunks import ANGSTROM, Chunk, Request, batched, cell_vectors, from_mdtraj


def _nameless(n_atoms: int) -> md.Topology:
    topology = md.Topology()
    residue = topology.add_residue("UNK", topology.add_chain())
    for _ in range(n_atoms):
        topology.add_atom("X", md.element.virtual, residue)
    return topology


def read_topology(path: Path) -> md.Topology:
    """Read the topology of a file whose format holds one."""
    _check_gsd(path)
    return md.load_hdf5(str(path), frame=0).topology if path.suffix == ".hdf5" else md.load_topology(str(path))


def read_psf(path: Path) -> md.Topology:
    """Read a PSF without the letter of a residue number such as 82A, which mdtraj would refuse."""
    with tempfile.TemporaryDirectory() as folder:
        text = re.sub(rb"(?m)^( *\d+ +\S+ +-?\d+)[A-Za-z](?= )", rb"\1 ", path.read_bytes())
        (plain := Path(folder) / "plain.psf").write_bytes(text)
        return md.load_psf(str(plain))


def read_whole(path: Path, request: Request) -> Iterator[Chunk]:
    """Read a format that has a topology, and that mdtraj cannot read in pieces."""
    _check_gsd(path)
    whole = from_mdtraj(md.load(str(path)))
    if path.suffix == ".gsd":  # its "times" are step numbers
        whole = whole._replace(times=None)
    return (whole.part(rows) for rows in spans(len(whole.xyz), request.size))


def read_mol2(path: Path, request: Request) -> Iterator[Chunk]:
    """Read every molecule as a frame. mdtraj would give only the last."""
    sections = re.findall(r"@<TRIPOS>ATOM\s*\n(.*?)(?=@<TRIPOS>|\Z)", path.read_text(errors="replace"), re.S)
    frames = (np.loadtxt(section.splitlines(), np.float32, usecols=(2, 3, 4), ndmin=2) for section in sections)
    return batched((Chunk(xyz * ANGSTROM) for xyz in frames), request.size)


def read_streamed(path: Path, request: Request) -> Iterator[Chunk]:
    """Read a format that has a topology, and that mdtraj can read in pieces."""
    with md.open(str(path)) as file:
        while len(frames := file.read_as_traj(n_frames=request.size)):
            yield from_mdtraj(frames)


def read_bare(path: Path, request: Request) -> Iterator[Chunk]:
    """Read a format that has no topology."""
    return map(from_mdtraj, md.iterload(str(path), chunk=request.size, top=_nameless(request.n_atoms)))


def read_restart(path: Path, request: Request) -> Iterator[Chunk]:
    """Read the one frame of an Amber restart file."""
    yield from_mdtraj(md.load(str(path), top=_nameless(request.n_atoms)))


def read_netcdf(path: Path, request: Request) -> Iterator[Chunk]:
    """Read an Amber NetCDF trajectory, whatever its suffix."""
    with NetCDFTrajectoryFile(str(path)) as file:
        while len((frames := file.read(request.size))[0]):
            xyz, times, lengths, angles = frames
            cells = None if lengths is None else cell_vectors(lengths * ANGSTROM, angles)
            yield Chunk(xyz * ANGSTROM, cells, None if times is None else times.astype(times.dtype.newbyteorder("=")))


def _check_gsd(path: Path) -> None:
    if path.suffix == ".gsd" and importlib.util.find_spec("gsd") is None:
        raise ImportError(name="gsd")
