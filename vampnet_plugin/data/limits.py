"""Limits on size, all far above real use, and the check that memory suffices."""

import psutil

MAX_FEATURES = 500_000
MAX_TRAJECTORIES = 5_000_000
MAX_STATES = 200
MAX_ATOM_PAIRS = 50_000_000


def check_feature_count(n_features: int, source: str, remedy: str) -> None:
    """Refuse more than :data:`MAX_FEATURES`."""
    if n_features > MAX_FEATURES:
        raise ValueError(f"{source} has {n_features:,} features, and the limit is {MAX_FEATURES:,}. {remedy}")


def check_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Refuse at once what the machine's free memory cannot hold."""
    available = psutil.virtual_memory().available
    if n_bytes > available:
        raise ValueError(
            f"{purpose} would need {n_bytes / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB are free. {remedy}"
        )
