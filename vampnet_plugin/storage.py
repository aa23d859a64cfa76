"""The model file: safetensors, with JSON in its metadata. The format is described in docs/files.md."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from vampnet_plugin.choosing.choice import Choice
from vampnet_plugin.data.features import Features, Featurizer
from vampnet_plugin.data.files import PathLike, atomic_path
from vampnet_plugin.data.trajectories import Provenance
from vampnet_plugin.kinetics.estimation.corrected import Correction
from vampnet_plugin.kinetics.estimation.moments import Moments
from vampnet_plugin.kinetics.estimation.visits import Passages
from vampnet_plugin.kinetics.validation.events import Events
from vampnet_plugin.kinetics.validation.held_out import HeldOut
from vampnet_plugin.training.history import History
from vampnet_plugin.training.lobes import Lobes
from vampnet_plugin.training.network import Network
from vampnet_plugin.training.serialization import describe, needs_module, rebuild

FORMAT, FORMAT_VERSION = "vampnet-plugin", 4


def _checksum(text: str, tensors: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tuple(tensor.shape)} {tensor.numpy().dtype.str}".encode() + tensor.numpy().tobytes())
    return digest.hexdigest()


def _optional_arrays(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the arrays of the parts that not every model has."""
    correction, passages, groups = fields["correction"], fields["passages"], fields["network"].groups
    arrays = {} if groups is None else {"groups": groups}
    if fields["lobe_moments"] is not None:
        arrays["lobe_moments"] = fields["lobe_moments"].second
    if correction is not None:
        parts = correction._replace(moments=correction.moments.second)._asdict()
        arrays |= {f"correction.{name}": np.asarray(value) for name, value in parts.items()}
    if passages is not None:
        arrays |= {f"passages.{name}": value for name, value in passages._asdict().items()}
    return arrays


def write_model(path: PathLike, fields: dict[str, Any]) -> None:
    """Write the constructor arguments of a model."""
    network, moments, provenance = fields["network"], fields["moments"], fields["provenance"]
    arrays = {"mean": network.mean, "scale": network.scale, "order": network.order, "moments": moments.second}
    arrays["sampled_moments"] = fields["sampled_moments"].second
    arrays |= {
        f"held_out.{name}": np.asarray(value)
        for name, value in fields["held_out"]._asdict().items()
        if value is not None
    }
    arrays |= _optional_arrays(fields)
    featurizer = None
    if provenance.featurizer is not None:
        featurizer, feature_arrays = provenance.featurizer.to_data()
        arrays |= {f"features.{name}": array for name, array in feature_arrays.items()}
    tensors = {name: torch.from_numpy(array.copy(order="C")) for name, array in arrays.items()}
    tensors |= {f"lobes.{name}": t.cpu().contiguous().clone() for name, t in network.lobes.state_dict().items()}
    text = json.dumps(
        {
            "lobes": [describe(lobe) for lobe in network.lobes.children()],
            "lagtime": moments.lagtime,
            "n_pairs": moments.n_pairs,
            "featurizer": featurizer,
            "provenance": {name: value for name, value in vars(provenance).items() if name != "featurizer"},
            "history": asdict(fields["history"]),
            "choice": fields["choice"] and asdict(fields["choice"]),
            "reweighted": None if fields["reweighted"] is None else fields["reweighted"].tolist(),
            "events": fields["events"]._asdict(),
            **{name: fields[name] for name in ("reversible", "warnings", "settings")},
        }
    )
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "model": text,
        "sha256": _checksum(text, tensors),
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(tensors, metadata))


def _read(path: Path) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no model file {path}.")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118 (not a dict)
    except (SafetensorError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged or is not a model file ({error}).") from error
    version = metadata.get("format_version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but not a model saved by vampnet-plugin.")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade vampnet-plugin."
        )
    if metadata.get("sha256") != _checksum(metadata.get("model", ""), tensors):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum. Restore it from a copy.")
    return json.loads(metadata["model"]), tensors


def read_model(
    path: PathLike, modules: tuple[nn.Module | None, nn.Module | None], features: Features | None
) -> dict[str, Any]:
    """Read the constructor arguments of a saved model. ``modules`` supply architectures that a file cannot hold."""
    saved, tensors = _read(Path(path))

    def under(prefix: str) -> dict[str, torch.Tensor]:
        return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}

    if modules[0] is None and any(map(needs_module, saved["lobes"])):
        raise ValueError(
            f"{path} holds the weights of a custom lobe, but no code. Pass the architecture: "
            "vp.load_model(path, lobe=MyLobe())."
        )
    lobes = Lobes(*(rebuild(d, modules[0] if m is None else m) for d, m in zip(saved["lobes"], modules, strict=False)))
    try:
        lobes.load_state_dict(under("lobes."), assign=True)
    except RuntimeError as error:
        raise ValueError(f"The lobe does not fit the weights in {path}: {' '.join(str(error).split())}") from error
    featurizer = saved["featurizer"] and Featurizer.from_data(
        saved["featurizer"], {name: tensor.numpy() for name, tensor in under("features.").items()}, features
    )
    provenance: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value for key, value in saved["provenance"].items()
    }

    def values(prefix: str) -> dict[str, Any]:
        return {name: tensor.numpy() if tensor.ndim else tensor.item() for name, tensor in under(prefix).items()}

    # A model does without the parts that its format version lacks.
    held_out, correction, passages = values("held_out."), values("correction."), values("passages.")
    moments = {
        name: Moments(saved["lagtime"], saved["n_pairs"], tensors[name].numpy())
        for name in ("moments", "sampled_moments", "lobe_moments", "correction.moments")
        if name in tensors
    }
    correction |= {"moments": moments.pop("correction.moments")} if correction else {}
    network = {name: tensors[name].numpy() for name in ("mean", "scale", "order", "groups") if name in tensors}
    return moments | {
        "held_out": HeldOut(**held_out) if held_out else None,
        "correction": Correction(**correction) if correction else None,
        "passages": Passages(**passages) if passages else None,
        "network": Network(lobes.eval(), **network),
        "provenance": Provenance(featurizer=featurizer, **provenance),
        "history": History(**saved["history"]),
        "choice": saved.get("choice") and Choice.from_json(saved["choice"]),
        "reweighted": None if saved.get("reweighted") is None else np.array(saved["reweighted"]),
        "events": Events(**saved["events"]),
        **{name: saved[name] for name in ("reversible", "warnings", "settings")},
    }
