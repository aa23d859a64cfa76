"""The featurizer: what a model must remember to turn new structures into the features it was trained on."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import mdtraj as md
import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data import topologies
from vampnet_plugin.data.feature_kinds import KINDS, Block, align, compute

FeatureFunction = Callable[[md.Trajectory], Any]
Features = str | FeatureFunction | Sequence[str | FeatureFunction]
_CHUNK_VALUES = 4_000_000
_ALIGNED_WITHIN = 5e-3  # radians and nanometres; coordinates are stored to about a picometre
_INDEX_ARRAYS = ("atoms", "starts", "pairs")


def parse_features(features: Features) -> list[str | FeatureFunction]:
    """``"contacts+torsions"``, a function, or a list of such, as a list."""
    items = [features] if isinstance(features, str) or callable(features) else list(features)
    kinds = [kind for item in items for kind in (re.split(r"\s*[+,]\s*", item) if isinstance(item, str) else [item])]
    for kind in kinds or [None]:
        if not callable(kind) and kind not in KINDS:
            raise ValueError(f"Unknown features {kind!r}. Choose from {', '.join(KINDS)}, or pass a function.")
    return kinds


@dataclass(frozen=True, eq=False)
class Featurizer:
    """Features of one molecular system. ``functions`` belong, in order, to the blocks of kind "function"."""

    blocks: tuple[Block, ...]
    packed_topology: Array
    selection: str | None
    ligand: str | None
    periodic: bool
    reference: Array | None
    functions: tuple[FeatureFunction, ...] = ()

    @classmethod
    def build(
        cls, features: Features, first: md.Trajectory, selection: str | None, ligand: str | None, periodic: bool
    ) -> "Featurizer":
        """Resolve ``features`` on the topology of ``first``, whose first frame is the alignment reference."""
        kinds, blocks, reference = parse_features(features), [], None
        for kind in kinds:
            if isinstance(kind, str):
                blocks.append(KINDS[kind](first.topology, selection, ligand))
            else:
                atoms = topologies.select(first.topology, selection)
                width = _call(kind, first.atom_slice(atoms)).shape[1]
                name = getattr(kind, "__name__", "function").strip("<>")
                blocks.append(Block("function", [f"{name} {index}" for index in range(width)], atoms))
            if kind == "aligned":
                reference = first.xyz[0, blocks[-1].atoms].astype(np.float64)
                reference -= reference.mean(axis=0)
        functions = tuple(kind for kind in kinds if not isinstance(kind, str))
        return cls(tuple(blocks), topologies.pack(first.topology), selection, ligand, periodic, reference, functions)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "topology"}

    @cached_property
    def topology(self) -> md.Topology:
        """The full topology, solvent included."""
        return topologies.unpack(self.packed_topology)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each feature."""
        return tuple(name for block in self.blocks for name in block.names)

    @property
    def has_function(self) -> bool:
        """Whether some features come from a function of the user's."""
        return any(block.kind == "function" for block in self.blocks)

    @property
    def chunk_frames(self) -> int:
        """How many frames to featurize at a time."""
        widths = [len(block.atom_pairs[0]) if len(block.pairs) else len(block.names) for block in self.blocks]
        return int(np.clip(_CHUNK_VALUES // max(3 * self.topology.n_atoms, *widths), 1, 20_000))

    def _features(self) -> list[str | FeatureFunction]:
        if self.has_function and not self.functions:
            raise ValueError(
                "This model's features come from a function, which a file cannot hold. "
                "Pass it again: vp.load_model(path, features=function)."
            )
        functions = iter(self.functions)
        return [next(functions) if block.kind == "function" else block.kind for block in self.blocks]

    def __call__(self, frames: md.Trajectory) -> Array:
        parts = [
            _call(kind, frames.atom_slice(block.atoms))
            if callable(kind)
            else compute(block, frames, self.reference, self.periodic)
            for kind, block in zip(self._features(), self.blocks, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def for_system(self, first: md.Trajectory, label: str) -> "Featurizer":
        """The same features on another topology of the same molecule, such as one without solvent."""
        if np.array_equal(topologies.pack(first.topology), self.packed_topology):
            return self
        other = Featurizer.build(self._features(), first, self.selection, self.ligand, self.periodic)
        if other.names != self.names:
            differing = next(((a, b) for a, b in zip(other.names, self.names, strict=False) if a != b), None)
            detail = "{!r} in place of {!r}".format(*differing) if differing else f"{len(other.names):,} features"
            raise ValueError(f"The topology of {label} does not match the earlier one: it gives {detail}.")
        return replace(other, reference=self.reference)

    def realign(self, values: Array) -> Array:
        """Features whose "aligned" columns refer to this reference, whichever they were aligned to before."""
        if self.reference is None:
            return values
        widths = [len(block.names) for block in self.blocks]
        index = [block.kind for block in self.blocks].index("aligned")
        columns = slice(sum(widths[:index]), sum(widths[: index + 1]))
        # An aligned frame is centred, and exerts no torque on the reference.
        torques = np.cross(self.reference[:, None], np.eye(3)).reshape(-1, 3) / np.square(self.reference).sum()
        centres = np.tile(np.eye(3), (len(self.reference), 1)) / len(self.reference)
        if (
            np.abs(values[:, columns] @ np.hstack([torques, centres]).astype(values.dtype)).max(initial=0)
            < _ALIGNED_WITHIN
        ):
            return values
        values = values.copy()
        values[:, columns] = align(values[:, columns].reshape(len(values), -1, 3), self.reference).reshape(
            len(values), -1
        )
        return values

    def fingerprint(self, probe: md.Trajectory) -> str:
        """A hash of all that decides the features. Functions count by their code and their output on ``probe``."""
        settings, arrays = self.to_data()
        digest = hashlib.sha256(repr(settings).encode())
        for array in [*arrays.values(), *([self(probe)] if self.functions else [])]:
            digest.update(array.tobytes())
        for code in (function.__code__ for function in self.functions if hasattr(function, "__code__")):
            constants = [constant for constant in code.co_consts if not hasattr(constant, "co_code")]
            digest.update(code.co_code + repr([constants, code.co_names]).encode())
        return digest.hexdigest()

    def to_data(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """JSON data and arrays from which :meth:`from_data` restores all but the functions."""
        blocks = [{"kind": block.kind, "names": block.names} for block in self.blocks]
        arrays = {f"{i}.{key}": getattr(block, key) for i, block in enumerate(self.blocks) for key in _INDEX_ARRAYS}
        arrays["topology"] = self.packed_topology
        if self.reference is not None:
            arrays["reference"] = self.reference
        return {"blocks": blocks, "selection": self.selection, "ligand": self.ligand, "periodic": self.periodic}, arrays

    @classmethod
    def from_data(cls, settings: dict[str, Any], arrays: dict[str, Array], features: Features | None) -> "Featurizer":
        """Restore a featurizer; ``features`` supplies its functions."""
        blocks = tuple(
            Block(block["kind"], block["names"], *(arrays[f"{index}.{key}"] for key in _INDEX_ARRAYS))
            for index, block in enumerate(settings["blocks"])
        )
        functions = tuple(kind for kind in parse_features(features) if callable(kind)) if features else ()
        return cls(
            blocks,
            arrays["topology"],
            settings["selection"],
            settings["ligand"],
            settings["periodic"],
            arrays.get("reference"),
            functions,
        )


def _call(function: FeatureFunction, frames: md.Trajectory) -> Array:
    values = np.asarray(function(frames))
    if values.ndim == 0 or len(values) != len(frames) or values.dtype.kind not in "fiub":
        raise ValueError(
            f"A feature function must return one row of numbers per frame, but {function!r} returned shape "
            f"{values.shape} for {len(frames)} frames."
        )
    return values.reshape(len(frames), -1).astype(np.result_type(np.float32, values.dtype), copy=False)
