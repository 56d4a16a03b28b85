"""A run's files: text, and trees of arrays. Each is written whole or not at all, and never pickled."""

import json
import os
import sys
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.errors import InputError, import_extra

if TYPE_CHECKING:
    from torch import Tensor

#: An object of a JSON file, such as `config.json` or one of its parts.
Json: TypeAlias = dict[str, Any]

_TREE = "tree.json"
_TRIES_ON_WINDOWS = 300


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is wholly on disk."""
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses while another process reads `path`, so there it waits for the reader."""
    for _ in range(_TRIES_ON_WINDOWS if os.name == "nt" else 0):
        try:
            draft.replace(path)
            return
        except PermissionError:
            time.sleep(0.1)
    draft.replace(path)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with the contents of `path` into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} is missing, so the run is incomplete") from None
    except (KeyError, IndexError) as error:
        raise InputError(f"{path} is damaged, or not from mfg-envs: it lacks {error}") from error
    except (
        OSError,
        EOFError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is damaged, or not from mfg-envs: {error}") from error


def _store_array(array: Array, name: str, arrays: dict[str, Array]) -> str:
    key = name if name.isascii() and name.replace(".", "_").isidentifier() else "array"
    key = f"{key}_{len(arrays)}" if key in arrays else key
    arrays[key] = np.asarray(array)
    return key


def _pack_tensor(tensor: "Tensor", name: str, arrays: dict[str, Array]) -> object:
    try:
        return {"tensor": _store_array(tensor.numpy(force=True), name, arrays)}
    except TypeError:  # NumPy has no such type as bfloat16, and float32 holds each of its values.
        widened = _store_array(tensor.float().numpy(force=True), name, arrays)
        return {"narrow_tensor": [widened, str(tensor.dtype).removeprefix("torch.")]}


def _pack(value: object, name: str, arrays: dict[str, Array]) -> object:
    """JSON for `value`. Anything but a list or a plain value is an object with one key, its kind."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(value, torch.Tensor):
        return _pack_tensor(value, name, arrays)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return {"scalar" if isinstance(value, np.generic) else "array": _store_array(np.asarray(value), name, arrays)}
    if isinstance(value, bytes):
        return {"bytes": _store_array(np.frombuffer(value, np.uint8), name, arrays)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list) and set(map(type, value)) == {str}:  # Such as a summary for each of many nodes.
        return value
    if isinstance(value, list | tuple):
        items = [_pack(item, f"{name}.{index}", arrays) for index, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        inside = f"{name}." if name else ""
        return {"dict": [[_pack(k, name, arrays), _pack(v, f"{inside}{k}", arrays)] for k, v in value.items()]}
    raise InputError(
        f"A checkpoint cannot hold the {type(value).__name__} at {name}. A state_dict may contain dicts, lists, "
        "tuples, numbers, strings, bytes, NumPy arrays of numbers and torch tensors."
    )


def _unpack(packed: object, arrays: Mapping[str, Array]) -> Any:
    if isinstance(packed, list):
        return [_unpack(item, arrays) for item in packed]
    if not isinstance(packed, dict):
        return packed
    ((kind, content),) = packed.items()
    if kind == "dict":
        return dict(_unpack(content, arrays))
    if kind == "tuple":
        return tuple(_unpack(content, arrays))
    if kind == "narrow_tensor":
        torch, (key, dtype) = import_extra("torch", "deep"), content
        return torch.from_numpy(arrays[key]).to(getattr(torch, dtype))
    array = arrays[content]
    if kind == "tensor":
        return import_extra("torch", "deep").from_numpy(array)
    if kind == "bytes":
        return array.tobytes()
    return array[()] if kind == "scalar" else array


def save_tree(path: Path, tree: Mapping[str, object]) -> None:
    """Nested values as one `.npz`: each array under its dotted path, and the rest as JSON."""
    arrays: dict[str, Array] = {}
    text = json.dumps(_pack(tree, "", arrays))
    with atomic(path) as file:
        np.savez(file, allow_pickle=False, **arrays, **{_TREE: np.frombuffer(text.encode(), np.uint8)})


def load_tree(path: Path, only: str | None = None) -> dict[str, Any]:
    """With `only`, just that entry is read. The others may hold tensors, which need torch."""
    with reading(path), path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a whole .npz archive")
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            packed = json.loads(arrays[_TREE].tobytes())
            if only is not None:
                packed = {"dict": [entry for entry in packed["dict"] if entry[0] == only]}
            return dict(_unpack(packed, arrays))
