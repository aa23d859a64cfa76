"""From molecular dynamics files, or mdtraj trajectories, to features."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import mdtraj as md
import numpy as np
from joblib import Parallel, delayed

from vampnet_plugin.arrays import Array
from vampnet_plugin.data import cache
from vampnet_plugin.data.features import Featurizer
from vampnet_plugin.data.frames import spans
from vampnet_plugin.data.integrity import WholeMolecule, warn_of_wrong_order
from vampnet_plugin.data.limits import check_memory
from vampnet_plugin.data.md_files import check_coordinates, count_frames, read_chunks
from vampnet_plugin.data.timeline import common_timestep, read_timeline
from vampnet_plugin.data.trajectories import Provenance, Source, Trajectories
from vampnet_plugin.exceptions import warn

Structures: TypeAlias = Path | md.Trajectory


class Featurized(NamedTuple):
    """The features of every ``stride``-th frame, and a stamp for every frame.

    A stamp is the time where the file has times, and otherwise an integer hash of the coordinates.
    """

    values: Array
    stamps: Array


def label_of(item: Structures, index: int) -> str:
    """How messages name a file or an mdtraj trajectory."""
    return str(item) if isinstance(item, Path) else f"mdtraj trajectory {index}"


def first_frame(item: Structures, topology: md.Topology | None) -> md.Trajectory:
    """The first frame, on ``topology`` if there is one."""
    if isinstance(item, Path):
        return next(read_chunks(item, topology, 1))
    if not len(item):
        raise ValueError("The mdtraj trajectory is empty.")
    return item[0]


def _stamps(frames: md.Trajectory) -> Array:
    if frames.time.dtype.kind == "f":  # mdtraj numbers the frames 0, 1, 2 where a format has no times
        return np.asarray(frames.time, dtype=frames.time.dtype.newbyteorder("="))
    digests = b"".join(hashlib.blake2b(frame[:64].tobytes(), digest_size=8).digest() for frame in frames.xyz)
    return np.frombuffer(digests, np.uint64)


def _feature_chunks(
    chunks: Iterable[md.Trajectory], label: str, featurizer: Featurizer, stride: int, stamps: list[Array]
) -> Iterator[Array]:
    guards = [WholeMolecule(featurizer.topology, b.atoms) for b in featurizer.blocks if b.kind == "aligned"]
    n_seen = 0
    for chunk in chunks:
        stamps.append(_stamps(chunk))
        kept = np.arange(-n_seen % stride, len(chunk), stride)
        if len(kept):
            frames = chunk.slice(kept, copy=False) if stride > 1 else chunk
            for guard in guards:
                guard.check(frames, label, n_seen + kept)
            yield featurizer(frames)
        n_seen += len(chunk)


def _featurize(
    item: Structures, label: str, featurizer: Featurizer, stride: int, entry: Path | None
) -> Featurized | None:
    """Featurize one file into memory, or into the cache ``entry``; a worker then sends nothing back."""
    stamps: list[Array] = []
    if isinstance(item, Path):
        chunks = read_chunks(item, featurizer.topology, featurizer.chunk_frames)
    else:
        check_coordinates(item.xyz, label, 0)
        chunks = (item[rows] for rows in spans(len(item), featurizer.chunk_frames))
    features = _feature_chunks(chunks, label, featurizer, stride, stamps)
    if entry is None:
        values = np.concatenate(list(features))
        return Featurized(values, np.concatenate(stamps))
    if not entry.parent.is_dir():
        raise OSError(f"A worker cannot see the cache {entry.parent}. Use a folder that all machines share.")
    cache.write_npy(entry, features)
    cache.write_npy(_stamps_path(entry), stamps)
    return None


def _stamps_path(entry: Path) -> Path:
    return entry.with_suffix(".stamps.npy")


def _check_memory(items: Sequence[Structures], n_features: int, stride: int) -> None:
    counts = [(count_frames(item) or 0) if isinstance(item, Path) else len(item) for item in items]
    # The largest file's chunks exist twice while they are joined.
    check_memory(
        4 * n_features * (sum(counts) + max(counts)) / stride,
        "Holding the features",
        "Pass cache='some/folder' (--cache) to keep them on disk, or use a stride.",
    )


def _runs(stamps: Array, label: str, repair: bool) -> tuple[float | None, list[slice]]:
    if stamps.dtype.kind == "f":
        return read_timeline(stamps, label, repair)
    _, first_seen = np.unique(stamps, return_index=True)
    repeated = np.setdiff1d(np.arange(len(stamps)), first_seen)
    if len(repeated):
        warn(
            f"{label} has {len(repeated):,} repeated frame(s), the first at frame {repeated[0]}, as a restart "
            "leaves. It has no time stamps to repair that by; remove them, or split the file there."
        )
    return None, [slice(0, len(stamps))]


def featurize(
    items: Sequence[Structures],
    featurizer: Featurizer,
    probe: md.Trajectory,
    stride: int,
    timestep_ps: float | None,
    repair: bool,
    folder: Path | None,
    n_jobs: int | None,
) -> Trajectories:
    """Featurize all ``items``, through the cache in ``folder`` if there is one."""
    labels = [label_of(item, index) for index, item in enumerate(items)]
    warn_of_wrong_order(probe, labels[0])
    entries: list[Path | None] = [None] * len(items)
    if folder is None:
        _check_memory(items, len(featurizer.names), stride)
    else:
        settings = [featurizer.fingerprint(probe), stride]
        entries = [folder / f"{cache.cache_key(i, settings)}.npy" if isinstance(i, Path) else None for i in items]
        cache.allow_open_files(len(items))
    due = [
        i for i, e in enumerate(entries) if e is None or not (cache.is_intact(e) and cache.is_intact(_stamps_path(e)))
    ]
    # Workers may have another working directory.
    tasks = (
        delayed(_featurize)(
            item.absolute() if isinstance(item := items[i], Path) else item, labels[i], featurizer, stride, entries[i]
        )
        for i in due
    )
    fresh = dict(zip(due, Parallel(n_jobs=n_jobs)(tasks), strict=True))

    arrays, sources, steps = [], [], []
    for index, (label, entry) in enumerate(zip(labels, entries, strict=True)):
        values, stamps = (
            fresh[index] if entry is None else (np.load(entry, mmap_mode="r"), np.load(_stamps_path(entry)))
        )
        step, runs = _runs(stamps, label, repair)
        if len(stamps) > 1:
            steps.append((label, step))
        for run in runs:
            first, stop = -(-run.start // stride), -(-run.stop // stride)
            arrays.append(values[first:stop])
            sources.append(Source(label, first * stride, stride))
    step = common_timestep(steps, timestep_ps)
    return Trajectories(arrays, Provenance(step and step * stride, featurizer.names, featurizer, stride), sources)
