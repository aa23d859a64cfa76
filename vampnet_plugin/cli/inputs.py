"""From the command line's input options to data."""

import argparse
import importlib
import re
import sys
from pathlib import Path
from typing import Any

from vampnet_plugin.data.features.functions import FeatureFunction
from vampnet_plugin.data.loading import load
from vampnet_plugin.data.trajectories import Trajectories

_LOAD_OPTIONS = (
    "join",
    "selection",
    "ligand",
    "periodic",
    "stride",
    "timestep",
    "columns",
    "angles",
    "keys",
    "layout",
    "restarts",
    "cache",
)


def _function(reference: str) -> FeatureFunction:
    """``module:function``, where the module is installed, in the working folder, or given as a file."""
    module, _, name = reference.rpartition(":")
    path = Path(module).expanduser()
    folder, module = (path.parent, path.stem) if path.suffix == ".py" else (Path(), module)
    if str(folder.absolute()) not in sys.path:
        sys.path.insert(0, str(folder.absolute()))
    try:
        function = getattr(importlib.import_module(module), name)
    except Exception as error:  # the user's module may raise anything
        raise ValueError(
            f"Cannot import the feature function {reference} ({type(error).__name__}: {error})."
        ) from error
    if not callable(function):
        raise TypeError(f"{reference} is not a function.")
    return function  # type: ignore[no-any-return]


def features_of(text: str | None) -> list[str | FeatureFunction] | None:
    """The value of ``--features``."""
    return (
        None if text is None else [_function(kind) if ":" in kind else kind for kind in re.split(r"\s*[+,]\s*", text)]
    )


def load_input(args: argparse.Namespace, **changes: Any) -> Trajectories:
    """The files of the command, read with its options."""
    options = {name: getattr(args, name) for name in _LOAD_OPTIONS}
    options |= {
        "source": args.files,
        "features": features_of(args.features),
        "n_jobs": -1 if args.n_jobs is None else args.n_jobs,
    }
    options["top"] = args.top[0] if len(args.top or ()) == 1 else args.top
    return load(**options | changes)
