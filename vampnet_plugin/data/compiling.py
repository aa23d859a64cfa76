"""Loops that numba compiles when they are first called."""

import functools
from collections.abc import Callable
from typing import Any

# Without "nnan" and "ninf" no minimum is vectorised. Coordinates are checked to be finite when they are read.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}


def compiled(loop: Callable[..., None]) -> Callable[..., None]:
    """``loop`` as machine code, which is kept on disk. numba takes long to import, so that waits for a call too."""

    @functools.cache
    def machine_code() -> Any:
        import numba

        try:
            return numba.njit(loop, cache=True, **_OPTIONS)
        except RuntimeError:  # no folder can be written to
            return numba.njit(loop, **_OPTIONS)

    @functools.wraps(loop)
    def call(*arguments: Any) -> None:
        machine_code()(*arguments)

    return call
