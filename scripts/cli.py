"""Finds the subcommand, reads its options, and turns a user's mistake into one line."""

import contextlib
import dataclasses
import importlib
import io
import sys
import traceback
from collections.abc import Sequence
from importlib import metadata
from itertools import takewhile
from typing import TYPE_CHECKING, Protocol, get_args

from mfg_envs.errors import InputError, match_name
from mfg_scripts.plug_ins import restoring_folder, system_fault
from mfg_scripts.text import accept_any_text, drop_unwritable_output, flag_of, is_hang_up, one_line_warnings, say

if TYPE_CHECKING:
    from tyro.constructors import PrimitiveConstructorSpec, PrimitiveTypeInfo

COMMANDS = {
    "list": "show the games",
    "solve": "find an equilibrium, with nothing to tune",
    "train": "run a solver and an agent on a game, and store the run",
    "resume": "continue or extend a run",
    "plot": "draw the exploitability, flow, policy, values and statistics of runs",
    "export": "write a run's flow, policy, values and statistics as CSV",
    "evaluate": "score a run's policy",
    "sweep": "run a study of games, agents and seeds",
    "score": "score an agent under a fixed protocol, beside the baselines",
    "tune": "search an agent's settings, apart from the scored tasks",
    "reproduce": "run the paper's experiments and test its claims",
    "benchmark": "measure speed beside other libraries",
}


def _usage() -> str:
    lines = [f"  {name:<10} {summary}" for name, summary in COMMANDS.items()]
    footer = "`mfg COMMAND --help` lists the options, and `mfg --version` gives the release."
    return "\n".join(["usage: mfg COMMAND [OPTIONS]", "", *lines, "", footer])


class _Command(Protocol):
    def run(self) -> int | None: ...


def _read_count(words: list[str]) -> float:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(words[0])
    raise ValueError(f"{words[0]!r} is not a valid value")


def _count_rule(option: "PrimitiveTypeInfo") -> "PrimitiveConstructorSpec[float] | None":
    """For `int | float`, where tyro would list what each of the two types said."""
    from tyro.constructors import PrimitiveConstructorSpec

    if set(get_args(option.type)) - {type(None)} != {int, float}:
        return None
    return PrimitiveConstructorSpec(1, "INT", _read_count, lambda _: True, lambda value: [str(value)])


def _parse(name: str, words: Sequence[str]) -> _Command:
    import tyro

    # Only the command in use is imported, which keeps start-up short.
    command = importlib.import_module(f"mfg_scripts.commands.{name}").Command
    options = ["--help", *(flag_of(field.name) for field in dataclasses.fields(command))]
    flags = [match_name("option", word.split("=")[0], options) for word in words if word.startswith("--")]
    for flag in flags:
        if flags.count(flag) > 1:
            raise InputError(f"{flag} is given twice. Give it once, with all its values.")
    complaint, counts = io.StringIO(), tyro.constructors.ConstructorRegistry()
    counts.primitive_rule(_count_rule)
    config = (tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)
    try:
        with contextlib.redirect_stderr(complaint):
            parsed: _Command = tyro.cli(command, args=words, prog=f"mfg {name}", config=config, registry=counts)
    except SystemExit as stop:
        if not stop.code:
            raise
        from rich.text import Text

        # tyro draws a box, whose first section holds the cause.
        lines = takewhile(lambda line: "──" not in line, Text.from_ansi(complaint.getvalue()).plain.splitlines()[1:])
        cause = " ".join(" ".join(lines).replace("│", " ").split())
        raise InputError(f"{cause.rstrip('.')}. See `mfg {name} --help`.") from None
    return parsed


def _guard_sources(command: _Command) -> contextlib.AbstractContextManager[None]:
    """A command that loads none of the user's code is spared the import of `mfg_agents`."""
    if not getattr(command, "loads_user_code", True):
        return contextlib.nullcontext()
    from mfg_agents.recipes.user_code import stable_sources

    return stable_sources()


def _run(command: _Command) -> int:
    try:
        with _guard_sources(command), restoring_folder():
            return int(command.run() or 0)
    except SystemExit as stop:
        if isinstance(stop.code, int) and stop.code % 256:  # The shell sees only the lowest byte, and 0 as success.
            raise
        place = traceback.extract_tb(stop.__traceback__)[-1]
        say("error", f"{place.filename}, line {place.lineno}, called sys.exit({stop.code!r}) before the work was done")
        return 1


def _dispatch(words: Sequence[str]) -> int:
    if not words or words[0] in ("-h", "--help"):
        print(_usage())
        return 0
    if words[0] == "--version":
        print(f"mfg-envs {metadata.version('mfg-envs')}")
        return 0
    with one_line_warnings():
        return _run(_parse(match_name("command", words[0], COMMANDS), words[1:]))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the process's own, and return its exit status."""
    accept_any_text()
    try:
        status = _dispatch(sys.argv[1:] if argv is None else argv)
        print(end="", flush=True)  # A closed pipe shows here, while its error can still be handled.
        return status
    except InputError as error:
        say("error", error)
        return 2
    except OSError as error:
        if is_hang_up(error):
            return 141
        if (cause := system_fault(error)) is None:
            raise
        say("error", cause)
        return 2
    except KeyboardInterrupt:
        say("stopped", "interrupted")
        return 130
    finally:
        drop_unwritable_output()
