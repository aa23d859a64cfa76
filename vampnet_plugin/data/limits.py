"""Limits on size, all far above real use, and the check that memory suffices."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

MAX_FEATURES = 500_000
MAX_TRAJECTORIES = 5_000_000
MAX_STATES = 200
MAX_ATOM_PAIRS = 50_000_000
OWN_GROUPS, GROUPS_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of Linux's control groups: the folder, the files of the limit and the use, and the droppable cache.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}


def check_feature_count(n_features: int, source: str, remedy: str) -> None:
    """Refuse more than :data:`MAX_FEATURES`."""
    if n_features > MAX_FEATURES:
        raise ValueError(f"{source} has {n_features:,} features, and the limit is {MAX_FEATURES:,}. {remedy}")


def _left_by_groups() -> Iterator[int]:
    """Yield the bytes that each control group around this process has left. Batch systems and containers set them."""
    for line in OWN_GROUPS.read_text().splitlines() if OWN_GROUPS.exists() else ():
        _, controller, name = line.split(":", 2)
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents) if controller in _GROUP_FILES else ():
            folder, (limit, use, cached) = GROUPS_ROOT / controller / group, _GROUP_FILES[controller]
            with suppress(OSError, ValueError):  # such a group sets no limit
                left = int((folder / limit).read_text()) - int((folder / use).read_text())
                statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield left + sum(int(statistics.get(key, 0)) for key in cached)


def _left_by_ulimit() -> Iterator[int]:
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for resource, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, getattr(used, "data", 0))):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                yield limit - size


def check_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Refuse at once what neither the machine's free memory nor this job's limits can hold."""
    available = max(0, min(psutil.virtual_memory().available, *_left_by_groups(), *_left_by_ulimit(), 2**63))
    if n_bytes > available:
        raise ValueError(
            f"{purpose} would need {n_bytes / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB are free. {remedy}"
        )


@contextmanager
def refusing_beyond_memory(purpose: str, remedy: str) -> Iterator[None]:
    """Give the same refusal where the need was not known beforehand. torch has no error class for it."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "can't allocate memory" not in str(error):
            raise
        raise ValueError(f"{purpose} would need more memory than is free. {remedy}") from error
