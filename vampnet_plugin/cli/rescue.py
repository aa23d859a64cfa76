"""Keeping a finished model when its results cannot be written."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vampnet_plugin.model import VAMPNetModel


def _saved_in(parent: Path | None, model: VAMPNetModel) -> Path | None:
    """Save the model in a new folder under ``parent``, which is by default the system's folder for temporary files."""
    folder = None
    try:
        folder = Path(tempfile.mkdtemp(prefix="vampnet-rescued-", dir=parent))
        model.save(path := folder / "model.safetensors")
    except OSError:
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)
        return None
    return path


@contextmanager
def rescuing(model: VAMPNetModel) -> Iterator[None]:
    """If the block fails, as on a full disk, save the model wherever there is room, and say where."""
    try:
        yield
    except Exception:
        path = next(filter(None, (_saved_in(parent, model) for parent in (None, Path.home(), Path.cwd()))), None)
        if path is not None:
            print(f"vampnet: the fit had finished, and its model is saved as {path}", file=sys.stderr)
        raise
