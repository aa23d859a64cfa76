"""Writing chosen frames as structure files."""

from collections.abc import Sequence
from pathlib import Path

import mdtraj as md
import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.feature_kinds import align
from vampnet_plugin.data.files import PathLike, atomic_path
from vampnet_plugin.data.md_files import read_chunks
from vampnet_plugin.data.topologies import select
from vampnet_plugin.data.trajectories import Trajectories


def has_structures(data: Trajectories) -> bool:
    """Whether the coordinates behind ``data`` can be read again."""
    sources = data.sources
    return bool(data.provenance.featurizer and sources and all(Path(source.path).is_file() for source in sources))


def write_structures(data: Trajectories, samples: Sequence[Array], folder: PathLike, overwrite: bool) -> list[Path]:
    """Write each state's ``(trajectory, frame)`` rows, without solvent and superposed, to ``state-<i>.pdb``."""
    featurizer, sources = data.provenance.featurizer, data.sources
    if not has_structures(data) or featurizer is None or sources is None:
        raise ValueError("Structures need data that vp.load read from MD files which are still in place.")
    paths = [Path(folder) / f"state-{state}.pdb" for state in range(len(samples))]
    for path in paths:
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another folder, or pass overwrite=True.")
    places = [[(sources[t].path, sources[t].first + f * sources[t].stride) for t, f in rows] for rows in samples]
    atoms = select(featurizer.topology, None)
    found: dict[tuple[str, int], Array] = {}
    for name in {name for rows in places for name, _ in rows}:
        wanted, n_seen = {frame for rows in places for other, frame in rows if other == name}, 0
        for chunk in read_chunks(Path(name), featurizer.topology, featurizer.chunk_frames):
            found |= {(name, f): chunk.xyz[f - n_seen, atoms] for f in wanted if 0 <= f - n_seen < len(chunk)}
            n_seen += len(chunk)
            if n_seen > max(wanted):
                break
    Path(folder).mkdir(parents=True, exist_ok=True)
    reference = found[places[0][0]].astype(np.float64)
    for path, rows in zip(paths, places, strict=True):
        xyz = align(np.stack([found[place] for place in rows]), reference - reference.mean(axis=0))
        with atomic_path(path) as temporary:
            md.Trajectory(xyz, featurizer.topology.subset(atoms)).save_pdb(str(temporary))
    return paths
