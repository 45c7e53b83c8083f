"""Nested lists and dicts of tensors and plain values, as safetensors. Nothing is pickled."""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from dgm_infer.errors import ModelError

OUTLINE = "outline"  # The tensor that holds the rest, as JSON in UTF-8.


def flattened(tree: Any) -> dict[str, Tensor]:
    """Its tensors, on the CPU and named by their paths, and its outline."""
    tensors, storages = dict[str, Tensor](), set[int]()

    def outline(value: Any, path: str) -> Any:
        if isinstance(value, Tensor) and value.is_complex():
            return {"complex": outline(torch.view_as_real(value.resolve_conj()), path)}
        if isinstance(value, Tensor):
            name, value = path + f"#{len(tensors)}" * (path in tensors), value.cpu().contiguous()
            storage = value.untyped_storage()
            is_own = storage.data_ptr() not in storages and storage.nbytes() == value.nbytes
            storages.add(storage.data_ptr())
            tensors[name] = value if is_own else value.clone()
            return {"tensor": name}
        if isinstance(value, Mapping):
            return {"dict": [[key, outline(each, f"{path}/{key}")] for key, each in value.items()]}
        if isinstance(value, list | tuple):
            return [outline(each, f"{path}/{k}") for k, each in enumerate(value)]
        return value

    text = bytearray(json.dumps(outline(tree, "")).encode())
    return tensors | {OUTLINE: torch.frombuffer(text, dtype=torch.uint8)}


def unflattened(tensors: Mapping[str, Tensor]) -> Any:
    """The inverse, with lists for tuples."""

    def filled(value: Any) -> Any:
        if isinstance(value, list):
            return [filled(each) for each in value]
        if not isinstance(value, dict):
            return value
        if "complex" in value:
            return torch.view_as_complex(filled(value["complex"]))
        if "tensor" in value:
            return tensors[value["tensor"]].clone()
        return {key: filled(each) for key, each in value["dict"]}

    return filled(json.loads(tensors[OUTLINE].numpy().tobytes()))


def packed(tree: Any) -> bytes:
    """As bytes."""
    return safetensors.torch.save(flattened(tree))


def unpacked(data: bytes) -> Any:
    """The inverse."""
    with torch.device("cpu"):
        return unflattened(safetensors.torch.load(data))


def as_path(name: str, path: object) -> Path:
    """Refuse what does not name a file."""
    if not isinstance(path, str | os.PathLike) or Path(path).expanduser().is_dir():
        raise ModelError(f"`{name}` is {path!r}. Pass the name of a file, not of a folder.")
    return Path(path).expanduser()


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """`write` a draft and then rename it, so that an earlier file survives a failure."""
    draft = path.with_name(f".{os.getpid()}.{path.name[-200:]}")
    try:
        draft.touch()
        mode = draft.stat().st_mode
        write(draft)
        draft.chmod(mode)  # A writer may have replaced it by a private file.
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except (OSError, safetensors.SafetensorError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"Cannot write {path} ({cause}). Save elsewhere.") from error
    finally:
        if os.path.exists(draft):
            draft.unlink()
