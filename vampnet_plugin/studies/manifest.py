"""The ``ensemble.json`` that ties a folder of runs to their data, settings and seed."""

import json
import pickle
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from joblib.hashing import NumpyHasher

from vampnet_plugin.data.files import atomic_path
from vampnet_plugin.problem import Problem
from vampnet_plugin.training.plan import Plan
from vampnet_plugin.training.recipes import DEFAULT

ADDED_FIELDS = ("noise", "state_ridge", "cool_down", "step_limit")
PROTOCOLS = (4, 5)  # we write the first; the first release wrote the second under Python 3.14


class _Hasher(NumpyHasher):  # type: ignore[misc]
    """joblib's hash, which would pickle dtypes by Python's default protocol and so change with Python's version."""

    def __init__(self, protocol: int) -> None:
        super().__init__()
        self._dtype_protocol = protocol

    def save(self, obj: Any) -> None:
        if isinstance(obj, np.dtype):
            self._hash.update(b"_HASHED_DTYPE" + pickle.dumps(obj, self._dtype_protocol))
        else:
            super().save(obj)


def _data_hash(problem: Problem, protocol: int) -> str:
    arrays = [_Hasher(protocol).hash(np.asarray(array)) for array in problem.data]
    return str(_Hasher(protocol).hash([*arrays, problem.weights]))


def _settings_hash(settings: dict[str, Any], plan: Plan, problem: Problem, protocol: int) -> str:
    lobes = [[repr(module), [t.cpu().numpy() for t in module.state_dict().values()]] for module in plan.modules]
    facts = [json.dumps(settings), plan.reversible, problem.lagtime, _Hasher(protocol).hash(lobes)]
    return str(_Hasher(protocol).hash(facts))


def _earlier_settings(settings: dict[str, Any]) -> list[dict[str, Any]]:
    """Spell these settings as folders of model formats 1 and 2 may: with fewer fields, or other defaults."""
    training = {name: value for name, value in settings["training"].items() if name not in ADDED_FIELDS}
    shares = [training["train_share"], *([0.03] if training["train_share"] == DEFAULT.train_share else [])]
    first = [training | {"train_share": share} for share in shares]
    second = (
        [settings["training"] | {"cool_down": 150}] if settings["training"]["cool_down"] == DEFAULT.cool_down else []
    )
    return [settings | {"training": each} for each in first + second]


def claim(folder: Path, plan: Plan, problem: Problem, seed: int, is_seeded: bool) -> int:
    """Make sure that ``folder`` belongs to this ensemble, and return its seed. Unless it ``is_seeded``, any will do."""
    manifest = folder / "ensemble.json"
    folder.mkdir(parents=True, exist_ok=True)
    if not manifest.exists():
        if any(folder.glob("run-*.safetensors")):
            raise FileExistsError(f"{folder} holds runs but no ensemble.json. Choose another folder.")
        data, settings = _data_hash(problem, PROTOCOLS[0]), _settings_hash(plan.settings, plan, problem, PROTOCOLS[0])
        with atomic_path(manifest) as temporary:
            temporary.write_text(json.dumps({"data": data, "settings": settings, "seed": seed}))
        return seed
    try:
        earlier = json.loads(manifest.read_text())
        data, settings, earlier_seed = earlier["data"], earlier["settings"], int(earlier["seed"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{manifest} is damaged. Choose another folder.") from error
    spellings = [plan.settings, *_earlier_settings(plan.settings)]
    agrees = {
        "data": any(data == _data_hash(problem, protocol) for protocol in PROTOCOLS),
        "settings": any(
            settings == _settings_hash(each, plan, problem, protocol) for each in spellings for protocol in PROTOCOLS
        ),
        "seed": earlier_seed == seed or not is_seeded,
    }
    if changed := [name for name, is_same in agrees.items() if not is_same]:
        raise ValueError(f"{folder} holds an ensemble with other {' and '.join(changed)}. Choose another folder.")
    for leftover in folder.glob(".shared-*"):  # from a run that was killed
        shutil.rmtree(leftover, ignore_errors=True)
    return earlier_seed
