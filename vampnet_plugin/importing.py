"""Importing torch and deeptime without the garbage collector, which would search their many objects again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused(owns_process: bool = False) -> Iterator[None]:
    """Pause garbage collection for imports. In a process of our own, what they leave is never searched again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if owns_process:
            gc.freeze()
        elif not gc.get_freeze_count():  # which would be the caller's
            gc.freeze()
            gc.unfreeze()  # into the oldest generation, which is rarely searched
        if was_enabled:
            gc.enable()
