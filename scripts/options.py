"""Settings as users write them: the types of command-line options, KEY=VALUE words, and TOML files."""

import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import arg
from tyro.constructors import PrimitiveConstructorSpec

from mfg_agents.plots.plot import FIGURE_FORMATS
from mfg_agents.recipes.user_code import source_file
from mfg_agents.runs.config import PARTS
from mfg_envs._support.arguments import Typed
from mfg_envs._support.text import as_path, read_text
from mfg_envs.errors import InputError, match_name, plain_name

#: A whole number, where 1e4 is welcome. `as_integer` checks it.
Count = Annotated[int | float, arg(metavar="INT")]


def default_is(value: object, metavar: str | None = None) -> object:
    """For an option that holds None until it is given: `--help` shows `value`, which then applies."""
    return arg(metavar=metavar, help_behavior_hint=f"(default: {value})")


Pairs = Annotated[tuple[str, ...], default_is("none", "[KEY=VALUE ...]")]
Workers = Annotated[int | float | None, default_is("one for each core", "INT")]
OwnCode = Annotated[str | None, default_is("the built-in one that the run names", "SOURCE")]
InitFrom = Annotated[str | None, default_is("the uniform policy", "RUN")]
#: For a field `format: FigureFormat = "png"`. It is typed in any letter case, and held in lower case.
FigureFormat = Annotated[
    str,
    PrimitiveConstructorSpec(
        nargs=1,
        metavar="{png,pdf,svg}",
        instance_from_str=lambda words: match_name("format", words[0], FIGURE_FORMATS),
        is_instance=lambda value: value in FIGURE_FORMATS,
        str_from_instance=lambda value: [value],
    ),
]


_MAX_TOML_BYTES = 1_000_000
_PATH_WORDS = {"layout", "map", "path", "file", "filename"}
_TOML_HINTS = {
    "\\": " Write a path with / or in 'single quotes'.",
    "\u00a0": " The file has non-breaking spaces: retype them.",
    "\u201c": " The file has curly quotes: use straight ones.",
}


def read_pairs(flag: str, words: Sequence[str]) -> dict[str, object]:
    pairs: dict[str, object] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not (key and equals):
            raise InputError(f"{flag} takes KEY=VALUE words, such as n_states=50; got {word!r}")
        if key in pairs:
            raise InputError(f"{flag} gives {key} twice")
        pairs[key] = Typed(value)
    return pairs


def merged(base: Mapping[str, object], overrides: Mapping[str, object]) -> dict[str, object]:
    """`overrides` wins, however either spells a key."""
    replaced = set(map(plain_name, overrides))
    return {**{key: value for key, value in base.items() if plain_name(key) not in replaced}, **overrides}


def parse_toml(path: Path) -> dict[str, Any]:
    """The file as it is written, whatever its keys."""
    text = read_text(path, _MAX_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hints = "".join(hint for mark, hint in _TOML_HINTS.items() if mark in text)
        raise InputError(f"{path} is not valid TOML: {error}.{hints}") from None


def read_toml(path: Path, keys: Iterable[str]) -> dict[str, Any]:
    """The file's top-level settings, under the names in `keys`."""
    valid, settings = list(keys), {}
    for key, value in parse_toml(path).items():
        name = match_name(f"key in {path}:", key, valid)
        if name in settings:
            raise InputError(f"{path} gives {name} twice")
        settings[name] = value
    return {name: value for name, value in settings.items() if not _is_none(value)}


def _is_none(value: object) -> bool:
    """TOML has no null, so a word stands for it."""
    return isinstance(value, str) and value.lower() in ("none", "null")


def as_text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} must be a name in quotes; got {value!r}")
    return value.strip()


def source_beside(folder: Path, name: str) -> str:
    """A path in a file is relative to that file."""
    file = source_file(name)
    return name if file is None else f"{(folder / file).absolute()}:{name.rpartition(':')[2]}"


def arguments_beside(folder: Path, name: str, table: object) -> dict[str, object]:
    """A TOML table of arguments."""
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table of arguments; got {table!r}")

    def read(key: str, value: object) -> object:
        if not isinstance(value, str):
            return value
        if _is_none(value):
            return None
        beside = folder / value
        # A bare word such as "index" stays a word, even beside a file of that name, unless its key asks for a file.
        is_path = beside.suffix or Path(value).name != value or _PATH_WORDS & set(plain_name(key).split("_"))
        return str(beside.absolute()) if is_path and os.path.isfile(beside) else value  # noqa: PTH113 (it never raises)

    return {key: read(key, value) for key, value in table.items()}


def settings_beside(folder: Path, settings: Mapping[str, object]) -> dict[str, Any]:
    """A run's settings from a file in `folder`, with the paths in them resolved."""

    def read(name: str, value: object) -> object:
        if name in PARTS:
            return source_beside(folder, as_text(name, value))
        if name == "init_from":
            return str(folder / as_path(as_text(name, value)))
        return arguments_beside(folder, name, value) if name.endswith("_args") else value

    return {name: read(name, value) for name, value in settings.items()}
