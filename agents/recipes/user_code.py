"""Importing a class or a function that the user names as MODULE:NAME or path/to/file.py:NAME."""

import ast
import codecs
import hashlib
import importlib.util
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from mfg_envs._support.text import as_path
from mfg_envs.errors import InputError, match_name
from mfg_envs.games.registry import is_gymnasium_id

_OUR_PACKAGES = ("mfg_envs", "mfg_agents", "mfg_scripts")


class _Snapshot(NamedTuple):
    """The current folder and the user's code, as they were when a command first looked."""

    folder: Path
    code: dict[Path, bytes]


_snapshots: list[_Snapshot] = []


class _SnapshotLoader(SourceFileLoader):
    """Imports a module that the snapshot holds from there, and not from its file."""

    @classmethod
    def find_spec(cls, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and spec.origin.endswith(".py") and Path(spec.origin).resolve() in _snapshots[-1].code:
            spec.loader = cls(name, spec.origin)
        return spec

    def get_code(self, fullname: str) -> CodeType:
        return _compile(Path(self.path).resolve())


@contextmanager
def stable_sources(code: Mapping[Path, bytes] | None = None) -> Iterator[None]:
    """Within it, a source keeps its meaning even if its file is edited or a plug-in changes the current folder.

    `code` gives the contents of files by their resolved paths. Any other file stays as it is first read.
    """
    _snapshots.append(_Snapshot(Path.cwd(), dict(code or {})))
    if code:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _SnapshotLoader)
    try:
        yield
    finally:
        _snapshots.pop()
        if code:
            sys.meta_path.remove(_SnapshotLoader)


def _start_folder() -> Path:
    return _snapshots[-1].folder if _snapshots else Path.cwd()


def _read_code(file: Path) -> bytes:
    path, known = _resolved(file), _snapshots[-1].code if _snapshots else {}
    if path not in known:
        if not path.is_file():
            raise InputError(f"There is no file {str(file)!r}. Check the path before the colon.")
        known[path] = path.read_bytes()
    return known[path]


def _read_source(path: Path) -> str:
    code = _read_code(path)
    with suppress(SyntaxError, UnicodeDecodeError):
        is_utf16 = code.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        if "\0" not in (text := code.decode("utf-16") if is_utf16 else importlib.util.decode_source(code)):
            return text
    raise InputError(f"{path} is not UTF-8 text. Save the file as UTF-8.")


def _compile(path: Path) -> CodeType:
    return compile(_read_source(path), path, "exec", dont_inherit=True)


def is_source(name: object) -> bool:
    return isinstance(name, str) and ((":" in name and not is_gymnasium_id(name)) or name.lower().endswith(".py"))


def short_name(name: str) -> str:
    """A built-in name as it is; of MODULE:NAME, the NAME."""
    return name.rpartition(":")[2]


def source_file(source: str) -> Path | None:
    """The file in `path/to/file.py:NAME`; None for a module or a built-in name."""
    place = source.rpartition(":")[0]
    return as_path(place) if place.lower().endswith(".py") else None


def _module_name(file: Path) -> str:
    """A name of its own, so that a file called random.py hides nothing, and an edited file is read again."""
    return f"mfg_user_{hashlib.sha256(bytes(_resolved(file)) + _read_code(file)).hexdigest()[:12]}"


def _resolved(file: Path) -> Path:
    return (_start_folder() / file).resolve()


def _import_file(file: Path) -> ModuleType:
    path, name = _resolved(file), _module_name(file)
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        _search_last(path.parent)
        try:
            exec(_compile(path), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        # A spawned worker cannot import this name, so vector environments must send it the code itself.
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]


def _search_last(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _import_module(name: str) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{name!r} is neither a module's name nor a path that ends in .py")
    _search_last(_start_folder())
    try:
        return importlib.import_module(name)
    except (SyntaxError, ValueError) as error:
        if "null bytes" not in str(error):
            raise
        raise InputError(f"The module {name}, or one that it imports, is not UTF-8 text. Save it as UTF-8.") from None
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
    module = _import_module(place) if file is None else _import_file(file)
    if hasattr(module, name):
        return getattr(module, name)
    public = [key for key, value in vars(module).items() if key[0] != "_" and not isinstance(value, ModuleType)]
    return getattr(module, match_name(f"name in {place}", name, public))


def is_installed(path: Path) -> bool:
    """Whether a file belongs to Python or to an installed package."""
    folders = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    return any(path.resolve().is_relative_to(Path(folder).resolve()) for folder in folders)


def _imported_names(file: Path, package: str) -> Iterator[str]:
    """Every name that the file's import statements may mean as a module, also within its functions."""
    with suppress(SyntaxError, InputError):  # That is for the import to report, if it ever happens.
        for node in ast.walk(ast.parse(_read_source(file))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    parent = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{parent}.{alias.name}" for alias in node.names)


def _own_files(name: str) -> Iterator[tuple[Path, str]]:
    """The user's own files that `import name` would run, each with its package. None of them is run."""
    parts = name.split(".")
    with suppress(ValueError):  # A module that was made by hand has no spec.
        spec = None if parts[0] in _OUR_PACKAGES else importlib.util.find_spec(parts[0])
        for depth in range(1, len(parts) + 1):
            if spec is None:
                return
            folders = list(spec.submodule_search_locations or ())
            file = Path(spec.origin or "")
            if file.suffix == ".py" and file.is_file() and not is_installed(file):
                yield file.resolve(), ".".join(parts[: depth if folders else depth - 1])
            spec = PathFinder.find_spec(parts[depth], folders) if depth < len(parts) else None


def code_of(source: str) -> dict[Path, bytes]:
    """By resolved path, the file that defines `source`, and then all that it imports of the user's own code."""
    defined, file = load_source(source), source_file(source)
    if file is not None:
        files = [(_resolved(file), "")]
    else:
        module = inspect.getmodule(defined)
        origin = getattr(module, "__file__", None)
        files = [(Path(origin).resolve(), module.__package__ or "")] if module and origin else []
        files += _own_files(source.rpartition(":")[0])
    code: dict[Path, bytes] = {}
    for path, package in files:  # The list grows as it is read.
        if path not in code:
            code[path] = _read_code(path)
            if not is_installed(path) and package.partition(".")[0] not in _OUR_PACKAGES:
                files += (found for name in _imported_names(path, package) for found in _own_files(name))
    return code


def digest_of(code: Mapping[Path, bytes]) -> str:
    """The code counts, and not where its files lie."""
    return hashlib.sha256(b"\0".join(code.values())).hexdigest()


def forget(source: str) -> None:
    """Make the next `load_source` run the file in `path/to/file.py:NAME` again, so that it reads its data again."""
    if (file := source_file(source)) is not None:
        sys.modules.pop(_module_name(file), None)


def require_distinct_modules(sources: Iterable[str]) -> None:
    """Python has one module of each name, so the parts of one run cannot each have their own `utils.py`."""
    files = {file.resolve() for file in map(source_file, sources) if file is not None}
    found: dict[str, Path] = {}
    for folder in sorted({file.parent for file in files}):
        for path in sorted({*folder.glob("[!_]*.py"), *(each.parent for each in folder.glob("*/__init__.py"))} - files):
            if (other := found.setdefault(path.stem, path)).parent != folder:
                raise InputError(f"One run cannot tell the module {path} from {other}. Rename one of them.")
