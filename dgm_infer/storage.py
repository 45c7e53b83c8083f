"""Write files atomically, and store nested lists and dicts as safetensors, without pickling."""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from dgm_infer.errors import ModelError

METADATA_KEY = "outline"  # Names the tensor that holds all but the tensors, as JSON in UTF-8.


def flattened(tree: Any) -> dict[str, Tensor]:
    """The tensors of `tree`, on the CPU and named by their paths, and one more for its metadata."""
    tensors: dict[str, Tensor] = {}
    storages: set[int] = set()

    def encode(value: Any, path: str) -> Any:
        if isinstance(value, Tensor) and value.is_complex():
            return {"complex": encode(torch.view_as_real(value.resolve_conj()), path)}
        if isinstance(value, Tensor):
            name = f"{path}#{len(tensors)}" if path in tensors else path
            value = value.cpu().contiguous()
            storage = value.untyped_storage()
            is_own = storage.data_ptr() not in storages and storage.nbytes() == value.nbytes
            storages.add(storage.data_ptr())
            tensors[name] = value if is_own else value.clone()
            return {"tensor": name}
        if isinstance(value, Mapping):
            return {"dict": [[key, encode(each, f"{path}/{key}")] for key, each in value.items()]}
        if isinstance(value, list | tuple):
            return [encode(each, f"{path}/{k}") for k, each in enumerate(value)]
        return value

    text = bytearray(json.dumps(encode(tree, "")).encode())
    return tensors | {METADATA_KEY: torch.frombuffer(text, dtype=torch.uint8)}


def unflattened(tensors: Mapping[str, Tensor]) -> Any:
    """Rebuild the tree that `flattened` turned into `tensors`. Tuples come back as lists."""

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [decode(each) for each in value]
        if not isinstance(value, dict):
            return value
        if "complex" in value:
            return torch.view_as_complex(decode(value["complex"]))
        if "tensor" in value:
            return tensors[value["tensor"]].clone()
        return {key: decode(each) for key, each in value["dict"]}

    return decode(json.loads(tensors[METADATA_KEY].numpy().tobytes()))


def packed(tree: Any) -> bytes:
    """Serialise a tree of tensors and plain values as the bytes of a safetensors file."""
    return safetensors.torch.save(flattened(tree))


def unpacked(data: bytes) -> Any:
    """Rebuild, on the CPU, the tree that `packed` turned into `data`."""
    with torch.device("cpu"):
        return unflattened(safetensors.torch.load(data))


def as_path(name: str, path: object) -> Path:
    """The argument `name` as a `Path` with `~` expanded. Refuses what does not name a file."""
    if not isinstance(path, str | os.PathLike) or Path(path).expanduser().is_dir():
        raise ModelError(f"`{name}` is {path!r}. Pass the name of a file, not of a folder.")
    return Path(path).expanduser()


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """`write` a temporary file and rename it, so that an earlier file survives a failure."""
    temporary = path.with_name(f".{os.getpid()}.{path.name[-200:]}")
    try:
        temporary.touch()
        mode = temporary.stat().st_mode
        write(temporary)
        temporary.chmod(mode)  # A writer may have replaced it by a private file.
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except (OSError, safetensors.SafetensorError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"Cannot write {path} ({cause}). Save elsewhere.") from error
    finally:
        if os.path.exists(temporary):
            temporary.unlink()


def write_npz(path: Path, arrays: Mapping[str, Any], *, compress: bool) -> None:
    """Write `arrays` atomically, for `numpy.load`."""
    save = np.savez_compressed if compress else np.savez

    def write(temporary: Path) -> None:
        with temporary.open("wb") as file:  # Given a name, NumPy might add a suffix to it.
            save(file, **arrays)

    write_whole(path, write)
