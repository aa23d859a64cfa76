"""The featurizer: what a model must remember to turn new structures into the features it was trained on."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import mdtraj as md
import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.features import functions, geometry
from vampnet_plugin.data.features.automatic import suitable_blocks
from vampnet_plugin.data.features.calculator import Calculator, complex_of
from vampnet_plugin.data.features.functions import FeatureFunction
from vampnet_plugin.data.features.kinds import KINDS, Block, Scope
from vampnet_plugin.data.features.legacy import LegacyCalculator
from vampnet_plugin.data.molecules.cells import Cells
from vampnet_plugin.data.molecules.system import System
from vampnet_plugin.data.molecules.whole import Assembler
from vampnet_plugin.data.readers.chunks import Chunk, from_mdtraj

Features = str | FeatureFunction | Sequence[str | FeatureFunction]
REVISION = 2  # of how features are computed. Saved models keep theirs, and it is part of a cache entry's name
_CHUNK_VALUES = 2_000_000
_ALIGNED_WITHIN = 5e-3  # radians and nanometres; coordinates are stored to about a picometre
_INDEX_ARRAYS = ("atoms", "starts", "pairs")


def parse_features(features: Features) -> list[str | FeatureFunction]:
    """``"contacts+torsions"``, a function, or a list of such, as a list."""
    items = [features] if isinstance(features, str) or callable(features) else list(features)
    kinds = [kind for item in items for kind in (re.split(r"\s*[+,]\s*", item) if isinstance(item, str) else [item])]
    for kind in kinds or [None]:
        if not callable(kind) and kind not in KINDS and kinds != ["auto"]:
            raise ValueError(
                f"Unknown features {kind!r}. Choose from {', '.join(KINDS)}, or pass a function or 'auto' alone."
            )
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
    revision: int = 1  # also that of pickles which lack it
    reason: str | None = None  # for features that were chosen automatically

    @classmethod
    def build(cls, features: Features, scope: Scope, first: Chunk, periodic: bool = True) -> "Featurizer":
        """Resolve ``features``. The ``first`` frame is the alignment reference."""
        kinds, system, reference, reason = parse_features(features), scope.system, None, None
        if kinds == ["auto"]:
            blocks, reason = suitable_blocks(scope)
        elif scope.ligand is not None and "ligand_contacts" not in kinds:
            raise ValueError(
                "Only 'ligand_contacts' uses ligand= (--ligand). Add that to the features, or leave it out."
            )
        else:
            blocks = [
                KINDS[kind](scope) if isinstance(kind, str) else _called(kind, scope, first, periodic) for kind in kinds
            ]
        for block in (block for block in blocks if block.kind == "aligned"):
            assembler = Assembler.of(system, block.atoms, complex_of(system, blocks))
            xyz = assembler(first.xyz, Cells.of(first, periodic))[0][0, assembler.places(block.atoms)].astype(float)
            reference = xyz - xyz[block.fitted].mean(axis=0)
        own = tuple(kind for kind in kinds if not isinstance(kind, str))
        built = cls(
            tuple(blocks), system.pack(), scope.selection, scope.ligand, periodic, reference, own, REVISION, reason
        )
        vars(built)["system"] = system
        return built

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def system(self) -> System:
        """All atoms, solvent included."""
        return System.unpack(self.packed_topology)

    @property
    def topology(self) -> md.Topology:
        """The :attr:`system` as mdtraj's."""
        return self.system.topology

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
        widths = [3 * self.system.n_atoms, sum(len(block.names) for block in self.blocks)]
        if self.revision == 1:  # which holds the distances of all atoms at once
            widths += [np.diff([*b.starts, len(b.atoms)])[b.pairs].prod(1).sum() for b in self.blocks if len(b.pairs)]
        return int(np.clip(_CHUNK_VALUES // max(widths), 1, 20_000))

    @cached_property
    def calculator(self) -> Calculator | LegacyCalculator:
        """Computes the features of a chunk."""
        if self.has_function and not self.functions:
            raise ValueError(
                "This model's features come from a function, which a file cannot hold. "
                "Pass it again: vp.load_model(path, features=function)."
            )
        kind = LegacyCalculator if self.revision == 1 else Calculator
        return kind(self.system, self.blocks, self.functions, self.reference, self.periodic)

    def __call__(self, frames: md.Trajectory) -> Array:
        return self.calculator(from_mdtraj(frames))[0]

    def columns(self, block: Block) -> slice:
        """Where one of the blocks lies among the features."""
        start = sum(len(other.names) for other in self.blocks[: self.blocks.index(block)])
        return slice(start, start + len(block.names))

    @property
    def n_ligands(self) -> int:
        """The molecules that "ligand_contacts" measures to; one without such features."""
        ligands = [
            block.atoms[block.starts[block.pairs[0, 1] :]] for block in self.blocks if block.kind == "ligand_contacts"
        ]
        return len(np.unique(self.system.molecule_of[ligands[0]])) if ligands and self.system.is_repaired else 1

    def residues(self) -> tuple[list[str], Array, Array]:
        """The names of the residues that the features describe, and matching arrays of residues and columns."""
        links = [np.zeros((0, 2), dtype=int)]
        for block in (block for block in self.blocks if block.kind != "function"):
            if len(block.pairs):
                atoms = block.atoms[block.starts][block.pairs[:, : 1 if block.kind == "ligand_contacts" else 2]]
            else:  # the two middle atoms of a torsion belong to its residue
                atoms = (
                    np.repeat(block.atoms, 3)[:, None]
                    if block.atoms.ndim == 1
                    else np.repeat(block.atoms[:, 1:2], 2, axis=0)
                )
            columns = np.repeat(self.columns(block).start + np.arange(len(atoms)), atoms.shape[1])
            links.append(np.column_stack([self.system.residue_of[atoms.ravel()], columns]))
        residues, columns = np.concatenate(links).T
        used, places = np.unique(residues, return_inverse=True)
        return [self.system.residues[index].label for index in used], places, columns

    def realign(self, values: Array) -> Array:
        """Features whose "aligned" columns refer to this reference, whichever they were aligned to before."""
        if self.reference is None:
            return values
        block = next(block for block in self.blocks if block.kind == "aligned")
        columns, fitted = self.columns(block), self.reference[block.fitted]
        # An aligned frame is centred, and exerts no torque on the reference.
        probes = np.zeros((len(self.reference), 3, 6), values.dtype)
        probes[block.fitted, :, :3] = np.cross(fitted[:, None], np.eye(3)) / np.square(fitted).sum()
        probes[block.fitted, :, 3:] = np.eye(3) / len(fitted)
        if np.abs(values[:, columns] @ probes.reshape(-1, 6)).max(initial=0) < _ALIGNED_WITHIN:
            return values
        values, xyz = values.copy(), values[:, columns].reshape(len(values), -1, 3)
        xyz = geometry.superposed(xyz, np.arange(xyz.shape[1]), self.reference, block.fitted)
        values[:, columns] = xyz.reshape(len(values), -1)
        return values

    def fingerprint(self, probe: Chunk) -> str:
        """A hash of all that decides the features. A function's values on ``probe`` show files that it reads."""
        settings, arrays = self.to_data()
        digest = hashlib.sha256(repr([settings, *map(functions.fingerprint, self.functions)]).encode())
        for array in [*arrays.values(), *([self.calculator(probe)[0]] if self.functions else [])]:
            digest.update(array.tobytes())
        return digest.hexdigest()

    def to_data(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """JSON data and arrays from which :meth:`from_data` restores all but the functions."""
        settings = {name: getattr(self, name) for name in ("selection", "ligand", "periodic", "revision", "reason")}
        arrays = {f"{i}.{key}": getattr(block, key) for i, block in enumerate(self.blocks) for key in _INDEX_ARRAYS}
        arrays["topology"] = self.packed_topology
        if self.reference is not None:
            arrays["reference"] = self.reference
        return {"blocks": [{"kind": block.kind, "names": block.names} for block in self.blocks], **settings}, arrays

    @classmethod
    def from_data(cls, settings: dict[str, Any], arrays: dict[str, Array], features: Features | None) -> "Featurizer":
        """Restore a featurizer; ``features`` supplies its functions."""
        blocks = tuple(
            Block(block["kind"], block["names"], *(arrays[f"{index}.{key}"] for key in _INDEX_ARRAYS))
            for index, block in enumerate(settings["blocks"])
        )
        own = tuple(kind for kind in parse_features(features) if callable(kind)) if features else ()
        rest = {name: value for name, value in settings.items() if name != "blocks"}
        return cls(blocks, arrays["topology"], reference=arrays.get("reference"), functions=own, **rest)


def _called(function: FeatureFunction, scope: Scope, first: Chunk, periodic: bool) -> Block:
    """The block of a function, whose width only a call can tell."""
    block, name = Block("function", [], scope.atoms()), getattr(function, "__name__", "function").strip("<>")
    width = Calculator(scope.system, [block], [function], None, periodic)(first)[0].shape[1]
    return Block("function", [f"{name} {index}" for index in range(width)], block.atoms)
