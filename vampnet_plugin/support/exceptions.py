"""The package's warning class and the argument checks that every layer shares."""

import contextlib
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from types import FrameType
from typing import Any

_DEEPTIME = Path(getattr(find_spec("deeptime"), "origin", __file__)).parent
_LIBRARY_FOLDERS = (str(Path(__file__).parents[1]), str(_DEEPTIME), contextlib.__file__)


class VAMPNetWarning(UserWarning):
    """A result is doubtful, or part of the input was passed over."""


def warn(message: str) -> None:
    """Raise a :class:`VAMPNetWarning` that points at the user's line, however deep it arises."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, VAMPNetWarning, stacklevel=level)


def whole_number(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Return ``value`` as an ``int``, or raise an error that names the argument."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer():
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    if maximum is not None and value > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {value}.")
    return int(value)


def listing(items: Iterable[object], most: int = 6) -> str:
    """List the first few of a collection's items, for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def one_of(name: str, value: str, choices: Iterable[str]) -> str:
    """Return ``value``, or raise an error that names the argument and its choices."""
    if value not in (choices := list(choices)):
        raise ValueError(f"{name} must be one of {listing(map(repr, choices), 12)}, got {value!r}.")
    return value


def as_list(values: object, name: str) -> list[Any]:
    """Return ``values`` as a list with at least one entry, or raise an error that names the argument."""
    if isinstance(values, str) or not isinstance(values, Iterable) or not (items := list(values)):
        raise TypeError(f"{name} must be a list with at least one entry, got {values!r}.")
    return items


@contextlib.contextmanager
def collected_warnings(messages: list[str]) -> Iterator[None]:
    """Add the package's warnings inside the block to ``messages``, once each, instead of showing them."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", VAMPNetWarning)
            yield
    finally:
        for warning in caught:
            if not issubclass(warning.category, VAMPNetWarning):
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
            elif str(warning.message) not in messages:
                messages.append(str(warning.message))


@contextlib.contextmanager
def noted_warnings(messages: list[str]) -> Iterator[None]:
    """Add the package's warnings inside the block to ``messages``, and show them once it has succeeded."""
    with collected_warnings(messages):
        yield
    for message in messages:
        warn(message)
