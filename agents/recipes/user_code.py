"""Importing a class or a function that the user names as MODULE:NAME or path/to/file.py:NAME."""

import hashlib
import importlib
import sys
from collections.abc import Iterable
from contextlib import chdir
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from mfg_envs._support.text import as_path, read_text
from mfg_envs.errors import InputError, match_name
from mfg_envs.games.registry import is_gymnasium_id

#: The folders from which this process has loaded the user's code.
_folders: set[Path] = set()


def is_source(name: object) -> bool:
    return isinstance(name, str) and ((":" in name and not is_gymnasium_id(name)) or name.lower().endswith(".py"))


def short_name(name: str) -> str:
    """A built-in name as it is; of MODULE:NAME, the NAME."""
    return name.rpartition(":")[2]


def source_file(source: str) -> Path | None:
    """The file in `path/to/file.py:NAME`; None for a module or a built-in name."""
    place = source.rpartition(":")[0]
    return as_path(place) if place.lower().endswith(".py") else None


def _search(folder: Path) -> None:
    """Let `import utils` find the module in `folder`, even if another plug-in's folder has one of that name."""
    others = {*_folders, Path.cwd()} - {folder}
    names = {path.stem for path in folder.iterdir()}
    for name in [name for name in sys.modules if name.partition(".")[0] in names]:
        module, top = sys.modules[name], name.partition(".")[0]
        place = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
        if place.startswith(tuple(str(other / top) for other in others)):
            del sys.modules[name]
    # After the installed packages if it can be, so that a file called random.py hides nothing.
    first_other = next(
        (index for index, entry in enumerate(sys.path) if Path(entry).absolute() in others), len(sys.path)
    )
    if str(folder) not in sys.path[:first_other]:
        sys.path[first_other:] = [str(folder), *(entry for entry in sys.path[first_other:] if entry != str(folder))]
    _folders.add(folder)


def _module_name(path: Path) -> str:
    """An edited file gets a new name, and so is run again."""
    return "mfg_user_" + hashlib.sha256(bytes(path) + read_text(path).encode()).hexdigest()[:12]


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path before the colon.")
    name = _module_name(path)
    _search(path.parent)
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(read_text(path), path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        # A spawned worker cannot import this name, so vector environments must send it the code itself.
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]


def _import_module(name: str) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{name!r} is neither a module's name nor a path that ends in .py")
    _search(Path.cwd())
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # The user's module was found, and one of its own imports was not.
        hint = " For an environment of Gymnasium, give its whole id, as in gym:CartPole-v1." if name == "gym" else ""
        raise InputError(f"There is no module {name!r}. Install it, or write path/to/file.py:NAME.{hint}") from None


def load_source(source: str) -> Any:
    place, _, name = source.rpartition(":")
    if not place or not name or source.lower().endswith(".py"):
        raise InputError(f"Write {source!r} as MODULE:NAME or path/to/file.py:NAME")
    file = source_file(source)
    with chdir("."):  # Undoes the code's own change of folder, so that other relative paths keep their meaning.
        module = _import_module(place) if file is None else _import_file(file.resolve())
    public = [key for key, value in vars(module).items() if key[0] != "_" and not isinstance(value, ModuleType)]
    return getattr(module, name if hasattr(module, name) else match_name(f"name in {place}", name, public))


def forget(source: str) -> None:
    """Make the next `load_source` run the file in `path/to/file.py:NAME` again, so that it keeps nothing."""
    if (file := source_file(source)) is not None and file.is_file():
        sys.modules.pop(_module_name(file.resolve()), None)


def require_distinct_modules(sources: Iterable[str]) -> None:
    """Python has one module of each name, so the parts of one run cannot each have their own `utils.py`."""
    files = {file.resolve() for file in map(source_file, sources) if file is not None}
    found: dict[str, Path] = {}
    for folder in sorted({file.parent for file in files}):
        for path in sorted({*folder.glob("[!_]*.py"), *(each.parent for each in folder.glob("*/__init__.py"))} - files):
            if (other := found.setdefault(path.stem, path)).parent != folder:
                raise InputError(f"One run cannot tell the module {path} from {other}. Rename one of them.")
