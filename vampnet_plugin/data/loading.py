"""``vp.load``: the one door for files and for objects that need options."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data import molecular
from vampnet_plugin.data.array_files import ARRAY_SUFFIXES, HDF5_SUFFIXES, TIME_NAMES, is_mdtraj_hdf5, read_arrays
from vampnet_plugin.data.cache import allow_open_files
from vampnet_plugin.data.convert import (
    LAYOUTS,
    as_numbers,
    as_trajectories,
    from_tables,
    is_md_trajectory,
    is_molecular_or_file,
    unstack,
)
from vampnet_plugin.data.features import Features, Featurizer
from vampnet_plugin.data.files import PathLike, find_files
from vampnet_plugin.data.md_files import MD_SUFFIXES, suffix_of
from vampnet_plugin.data.tables import Columns, Table, from_dataframe
from vampnet_plugin.data.text_files import read_text
from vampnet_plugin.data.topologies import read_topology
from vampnet_plugin.data.trajectories import Provenance, Source, Trajectories
from vampnet_plugin.data.units import picoseconds
from vampnet_plugin.exceptions import listing, whole_number


def load(
    source: Any,
    top: Any = None,
    features: Features | None = None,
    *,
    selection: str | None = None,
    ligand: str | None = None,
    periodic: bool = True,
    stride: int | None = None,
    timestep: str | float | None = None,
    columns: Columns | None = None,
    angles: Columns | None = None,
    keys: Sequence[str] | None = None,
    layout: str | None = None,
    restarts: str = "error",
    cache: PathLike | None = None,
    n_jobs: int | None = None,
    like: Any = None,
) -> Trajectories:
    """Read trajectories, as a list of ``(frames, features)`` arrays that knows its time step and feature names.

    Parameters
    ----------
    source
        File names or patterns (MD files, ``.npy``, ``.npz``, HDF5, text tables), mdtraj trajectories,
        DataFrames or arrays.
    top : file name, mdtraj topology or trajectory
    features : str, function or list of them, default "aligned"
        "aligned", "contacts", "ligand_contacts", "distances", "torsions", or a function from an mdtraj
        trajectory of the selected atoms to one row per frame. Kinds combine as "contacts+torsions".
    selection, ligand : str
        In mdtraj's syntax. Without a selection, water and salt are left out.
    periodic : bool
        Measure distances and torsions to the nearest image, where the file has a box.
    stride : int
        Keep every ``stride``-th frame.
    timestep : str or float
        The time between the stored frames, before the stride: "10 ps", or picoseconds.
    columns, angles : names or positions
        The columns of a table or array to keep, and those among them to replace by cosine and sine.
    keys : names
        The arrays of an ``.npz`` or HDF5 file to read; by default each is a trajectory.
    layout : {"atoms", "trajectories"}
        Whether a 3-D array is ``(frames, atoms, 3)`` or ``(trajectories, frames, features)``.
    restarts : {"error", "split"}
        What to do where time stamps show repeated or missing frames.
    cache : folder
        Keep the features there, memory-mapped, and reuse them while the files and settings stay the same.
    n_jobs : int
        Featurize this many MD files at once, through joblib.
    like : model or Trajectories
        Take the features, alignment reference, topology, columns and stride from there.
    """
    earlier: Provenance = Provenance() if like is None else like.provenance
    stride = earlier.stride if stride is None else whole_number("stride", stride)
    timestep_ps = None if timestep is None else picoseconds(timestep)
    for name, value, choices in (("restarts", restarts, ("error", "split")), ("layout", layout, (None, *LAYOUTS))):
        if value not in choices:
            raise ValueError(f"{name} must be one of {listing(filter(None, choices))}, got {value!r}.")
    items = _items(source)
    is_molecular = _is_molecular(items)
    if is_molecular:
        _refuse("MD trajectories", columns=columns, angles=angles, keys=keys, layout=layout)
    else:
        _refuse("ready-made features", top=top, features=features, selection=selection, ligand=ligand)
    folder = None if cache is None else Path(cache).expanduser().absolute()
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)

    if not is_molecular:
        kept = earlier.columns if columns is None else _as_tuple(columns)
        periodic_columns = earlier.angles if angles is None else _as_tuple(angles)
        tables = _tables(items, kept, None if keys is None else [*map(str, _as_tuple(keys))], layout, folder)
        return _from_tables(tables, kept, periodic_columns, stride, timestep_ps, restarts == "split")

    featurizer = earlier.featurizer
    topology = None if top is None else read_topology(top)
    if like is not None:
        _refuse("a load with like=", features=features, selection=selection, ligand=ligand)
        if featurizer is None:
            raise ValueError("The model was trained on ready-made features, so it cannot featurize MD files itself.")
    probe = molecular.first_frame(items[0], topology or (featurizer and featurizer.topology))
    if featurizer is None:
        try:
            featurizer = Featurizer.build(
                "aligned" if features is None else features, probe, selection, ligand, periodic
            )
        except ValueError as error:
            where = top if isinstance(top, str | os.PathLike) else molecular.label_of(items[0], 0)
            raise ValueError(f"Cannot featurize {where}: {error}") from error
    else:
        featurizer = featurizer.for_system(probe, molecular.label_of(items[0], 0))
    for index, item in enumerate(items):
        if is_md_trajectory(item) and [a.name for a in item.topology.atoms] != [a.name for a in probe.topology.atoms]:
            raise ValueError(f"The topology of mdtraj trajectory {index} does not match that of the first.")
    return molecular.featurize(items, featurizer, probe, stride, timestep_ps, restarts == "split", folder, n_jobs)


def read(data: Any) -> Trajectories:
    """Whatever the user passed as data, files included, with default options."""
    return load(data) if is_molecular_or_file(data) else as_trajectories(data)


def conform(data: Trajectories, trained: Provenance, n_features: int) -> Trajectories:
    """``data``, checked to have the features that a model was trained on. It gets their names if it has none."""
    ours, theirs = trained.feature_names, data.provenance.feature_names
    if data.n_features != n_features:
        raise ValueError(
            f"The model takes {n_features} features, and the data has {data.n_features}. "
            "To read files as in training, use vp.load(files, like=model)."
        )
    if ours and theirs and ours != theirs:
        expected, got = next(pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1])
        raise ValueError(
            f"The data has the feature {got!r} where the model was trained on {expected!r}. Use the same features in "
            "the same order, as vp.load(files, like=model) does; plain arrays are taken as they are."
        )
    return Trajectories(data, replace(data.provenance, feature_names=theirs or ours), data.sources, data.paired)


def _as_tuple(value: Any) -> tuple[str | int, ...]:
    items = [value] if isinstance(value, str | int) else value
    return tuple(item if isinstance(item, str) else whole_number("A column", item, -(10**9)) for item in items)


def _refuse(what: str, **options: object) -> None:
    given = [name for name, value in options.items() if value is not None]
    if given:
        raise ValueError(f"{listing(given)} cannot apply to {what}; leave that out.")


def _items(source: Any) -> Any:
    """Files as paths and mdtraj trajectories, in a list; anything else as it came."""
    if isinstance(source, Iterator):
        source = list(source)
    if isinstance(source, list | tuple) and not source:
        raise ValueError("There is nothing to load: the list is empty. Did a pattern match no file?")
    if not is_molecular_or_file(source):
        return source
    items = list(source) if isinstance(source, list | tuple) else [source]
    if all(map(is_md_trajectory, items)):
        return items
    if not all(isinstance(item, str | os.PathLike) for item in items):
        raise TypeError("Pass either file names or objects, not a mixture.")
    return find_files(items)


def _is_molecular(items: Any) -> bool:
    if not is_molecular_or_file(items):
        return False
    kinds = [
        is_md_trajectory(item)
        or (is_mdtraj_hdf5(item) if suffix_of(item) in HDF5_SUFFIXES else suffix_of(item) in MD_SUFFIXES)
        for item in items
    ]
    if len(set(kinds)) > 1:
        raise ValueError(
            f"{items[kinds.index(True)]} is an MD file and {items[kinds.index(False)]} is not; load them apart."
        )
    return kinds[0]


def _tables(
    items: Any, columns: Columns | None, keys: list[str] | None, layout: str | None, folder: Path | None
) -> list[tuple[Table, Source | None]]:
    if is_molecular_or_file(items):
        allow_open_files(len(items))
        return [table for path in items for table in _file_tables(path, columns, keys, layout, folder)]
    frames = [items] if hasattr(items, "columns") else items
    if isinstance(frames, list | tuple) and all(hasattr(frame, "columns") for frame in frames):
        return [(from_dataframe(frame, f"DataFrame {index}", columns), None) for index, frame in enumerate(frames)]
    data = as_trajectories(
        unstack(as_numbers(items, "The data"), "The data", layout) if hasattr(items, "shape") else items
    )
    if data.paired:
        raise TypeError("Loose time-lagged pairs go straight to fit; vp.load has nothing to add to them.")
    names = data.provenance.feature_names
    return [(Table(data.label(i), array, names, timestep_ps=data.timestep_ps), None) for i, array in enumerate(data)]


def _file_tables(
    path: Path, columns: Columns | None, keys: list[str] | None, layout: str | None, folder: Path | None
) -> list[tuple[Table, Source | None]]:
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        return [(read_text(path, columns), Source(str(path)))]
    arrays = read_arrays(path, keys, folder)
    clocks = [name for name in arrays if name.rpartition("/")[2].lower() in TIME_NAMES and arrays[name].ndim == 1]
    times: dict[str, Array] = {name.rpartition("/")[0]: arrays.pop(name) for name in clocks if len(arrays) > 1}
    if len({array.shape[2:] or array.shape[1:] for array in arrays.values()}) > 1:
        shapes = listing(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"The arrays of {path} differ in their features: {shapes}. Choose among them with keys=.")
    tables: list[tuple[Table, Source | None]] = []
    for name, array in arrays.items():
        source = Source(str(path), part=name or None)
        if not array.size:
            raise ValueError(f"{source} is empty: it has shape {array.shape}.")
        clock = times.get(name.rpartition("/")[0])
        for values in unstack(array, str(source), layout):
            stamps = (
                clock.astype(np.result_type(np.float32, clock))
                if clock is not None and len(clock) == len(values)
                else None
            )
            tables.append((Table(str(source), values, times=stamps), source))
    return tables


def _from_tables(
    tables: list[tuple[Table, Source | None]],
    columns: tuple[str | int, ...] | None,
    angles: tuple[str | int, ...] | None,
    stride: int,
    timestep_ps: float | None,
    repair: bool,
) -> Trajectories:
    runs = [
        (run, source) for table, source in tables for run in table.select(columns).expand_angles(angles).runs(repair)
    ]
    data = from_tables([run for run, _ in runs], timestep_ps)
    step = data.timestep_ps and data.timestep_ps * stride
    provenance = replace(data.provenance, timestep_ps=step, stride=stride, columns=columns, angles=angles)
    sources = [replace(source, first=run.first, stride=stride) for run, source in runs if source]
    return as_trajectories(Trajectories([array[::stride] for array in data], provenance, sources))
