"""Finds the subcommand, reads its options, and turns a user's mistake into one line."""

import importlib
import io
import os
import sys
from collections import Counter
from collections.abc import Sequence
from importlib import metadata

from mfg_envs.errors import InputError, match_name, plain_name
from mfg_scripts.plug_ins import restoring_folder, system_fault
from mfg_scripts.text import one_line_warnings, say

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


def _run(name: str, words: Sequence[str]) -> int:
    import tyro

    # tyro would keep the last, and drop the others in silence.
    for flag, count in Counter(plain_name(word.split("=")[0]) for word in words if word.startswith("--")).items():
        if count > 1:
            raise InputError(f"{flag.replace('_', '-')} is given twice. Give it once, with all its values.")
    # Only the command in use is imported, which keeps start-up short.
    kind = importlib.import_module(f"mfg_scripts.commands.{name}").Command
    config = (tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)
    command = tyro.cli(kind, args=words, prog=f"mfg {name}", config=config)
    try:
        with one_line_warnings(), restoring_folder():
            return int(command.run() or 0)
    except SystemExit as stop:
        if stop.code:
            raise
        raise RuntimeError("A plug-in called sys.exit() before the work was done") from stop


def _dispatch(words: Sequence[str]) -> int:
    if not words or words[0] in ("-h", "--help"):
        print(_usage())
        return 0
    if words[0] == "--version":
        print(f"mfg-envs {metadata.version('mfg-envs')}")
        return 0
    return _run(match_name("command", words[0], COMMANDS), words[1:])


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the process's own, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The terminal may lack a sign such as ±.
    try:
        status = _dispatch(sys.argv[1:] if argv is None else argv)
        print(end="", flush=True)  # A closed pipe shows here, while its error can still be handled.
        return status
    except InputError as error:
        say("error", error)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it again as it exits.
        return 141
    except OSError as error:
        if (cause := system_fault(error)) is None:
            raise
        say("error", cause)
        return 2
    except KeyboardInterrupt:
        say("stopped", "interrupted")
        return 130
