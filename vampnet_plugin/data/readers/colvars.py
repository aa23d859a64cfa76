"""What is particular to the ``.colvars.traj`` files of the Colvars module: its header and its vectors."""

import re
from pathlib import Path

_DEFAULT_BIAS = re.compile(r"\bE_(metadynamics|harmonic|harmonicwalls|linear|abf|abmd|opes_metad)\d", re.I)
_VALUE = re.compile(r"\([^()]*\)|\S+")
_PUNCTUATION = str.maketrans("(,)", "   ")


def is_colvars(path: Path, first_comment: str) -> bool:
    """Say whether Colvars wrote a file. Other tables also begin with a step, and have columns such as ``E_pot``."""
    is_named = "colvar" in path.name.lower() or ".traj" in path.suffixes or _DEFAULT_BIAS.search(first_comment)
    return first_comment.split()[:2] == ["#", "step"] and bool(is_named)


def column_names(comments: list[str], row: str, path: Path) -> list[str]:
    """Return one name for each number in ``row``. A vector ``v`` gives ``v[0]``, ``v[1]`` and so on."""
    headers = {tuple(words[1:]) for words in map(str.split, comments) if words[1:2] == ["step"]}
    names, values = headers.pop(), _VALUE.findall(row)
    if headers or len(names) != len(values):
        raise ValueError(f"The header of {path} changes, or does not match its columns. Split the file where it does.")
    return [
        f"{name}[{index}]" if value.startswith("(") else name
        for name, value in zip(names, values, strict=True)
        for index in range(value.count(",") + 1)
    ]


def flattened(row: str) -> str:
    """Return ``row`` with the components of its vectors as plain columns."""
    return row.translate(_PUNCTUATION)
