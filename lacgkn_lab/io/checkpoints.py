"""Models on disk: safetensors, with the settings as JSON in its header. Nothing is unpickled."""

import json
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from lacgkn_lab.domain import Domain
from lacgkn_lab.errors import InputError
from lacgkn_lab.io.atomic import atomic_path

FORMAT_VERSION = 2
"""Version 1 lacks some settings and tensors, whose defaults give its models unchanged."""
_HEADER = "lacgkn_lab"
_KINDS = {
    "spectral": ("lacgkn_lab.model.spectral", "SpectralModel"),
    "network": ("lacgkn_lab.model.network", "NetworkModel"),
    "plus": ("lacgkn_lab.model.plus", "PlusModel"),
    "dnn-cnn": ("lacgkn_lab.baselines.dnn_cnn", "DnnCnn"),
}
"""Each class has `kind`, `name`, `domain`, `provenance`, `record()` and `from_record()`."""


def write_tensors(path: str | Path, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    copies = {
        name: value.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }
    text = json.dumps({"format_version": FORMAT_VERSION} | header)
    with atomic_path(path) as temporary:
        save_file(copies, temporary, {_HEADER: text})


def read_tensors(path: str | Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    remedy = "give a file written by `lacgkn-lab fit` or `lacgkn-lab train`"
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}: {remedy}.")
    try:
        with safe_open(path, "pt", device="cpu") as file:
            header = json.loads((file.metadata() or {})[_HEADER])
            version = int(header["format_version"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} is empty, cut short or not a lacgkn-lab checkpoint: {remedy}."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade lacgkn-lab."
        )
    return header, tensors


def save_checkpoint(model: Any, path: str | Path, packed: bool = False) -> None:
    """Write `model`. If `packed`, large tensors of moderate values are stored in float16."""
    settings, tensors = model.record()
    if packed:
        tensors = {
            name: value.half() if _packs(value) else value for name, value in tensors.items()
        }
    header = {
        "kind": model.kind,
        "name": model.name,
        "domain": model.domain.to_json(),
        "settings": settings,
        "provenance": model.provenance,
    }
    write_tensors(path, header, tensors)


def _packs(value: Tensor) -> bool:
    large = value.is_floating_point() and value.numel() > 10_000
    return large and 1e-3 < float(value.abs().max()) < 1e3


def load_checkpoint(path: str | Path) -> Any:
    """The model in `path`, on the CPU whatever it was trained on."""
    header, tensors = read_tensors(path)
    if header.get("kind") not in _KINDS:
        raise InputError(
            f"{path} holds {header.get('kind')!r}, not a model: give the file that "
            "`lacgkn-lab fit` or `lacgkn-lab train` wrote with -o."
        )
    module, name = _KINDS[header["kind"]]
    tensors = {k: v.float() if v.dtype == torch.float16 else v for k, v in tensors.items()}
    damaged = f"{path} is a damaged checkpoint: copy it again, or fit or train it anew."
    if not all(value.isfinite().all() for value in tensors.values()):
        raise InputError(damaged)
    try:
        domain = Domain.from_json(header["domain"])
        model = getattr(import_module(module), name).from_record(
            domain, header["settings"], tensors
        )
        model.name, model.provenance = header["name"], header["provenance"]
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
        raise InputError(damaged) from error
    return model.requires_grad_(False)
