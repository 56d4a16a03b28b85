"""The run loop: when to play on, when to log, and what to keep when something fails."""

import math
import os
import signal
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

from mfg_agents.runs.folder import RunFolder, Snapshot
from mfg_agents.runs.history import History
from mfg_agents.runs.result import Result
from mfg_agents.runs.storage import Json
from mfg_envs._support.checks import as_integer

OnRound = Callable[[Mapping[str, float]], None]
_HANG_UP = getattr(signal, "SIGHUP", None)


class Rounds(NamedTuple):
    """All that the loop needs of a solver."""

    history: History
    #: Plays a round, adds it to `history`, and returns its metrics.
    play: Callable[[], dict[str, float]]
    is_finished: Callable[[], bool]
    snapshot: Callable[[], Snapshot]
    #: After a failed round: the result of the last whole one, unless the failure has spoilt it.
    last_result: Callable[[], Result | None]


def as_failure(stop: SystemExit) -> BaseException:
    """A plug-in's `sys.exit()` would end a broken run with the status of success."""
    return SystemExit(stop.code) if stop.code else RuntimeError("A plug-in called sys.exit() in the middle of a round")


def as_budget(budget: object) -> Json:
    """The entry of `config.json`. A run without a budget has none."""
    return {} if budget is None else {"budget": as_integer("budget", budget, 1)}


def _is_over(row: Mapping[str, float], config: Json) -> bool:
    if config["target"] is not None and row["exploitability"] <= config["target"]:
        return True
    return bool(row["iteration"] >= config["iterations"] or row["env_steps"] >= config.get("budget", math.inf))


def play_rounds(rounds: Rounds, config: Json, folder: RunFolder | None, on_round: OnRound | None) -> None:
    """Play from the last round in the history until `config` says to stop, or a signal does."""
    row = rounds.history.row(-1)
    with Interrupts(folder is not None) as interrupts:
        while True:
            if on_round is not None:
                _report(on_round, row, rounds, folder)
            if _is_over(row, config) or rounds.is_finished() or interrupts.received:
                break
            try:
                row = _play(rounds)
            except BaseException:
                # The agent may be half updated, so there is no checkpoint. The rounds so far are kept.
                if folder is not None:
                    folder.salvage(rounds.history, rounds.last_result)
                raise
            if folder is not None:
                folder.log(rounds.history)
                if folder.is_checkpoint_due(rounds.history):
                    folder.save(rounds.snapshot())
        _save_if_behind(rounds, folder)


def _play(rounds: Rounds) -> dict[str, float]:
    try:
        return rounds.play()
    except SystemExit as stop:
        raise as_failure(stop) from stop


def _report(on_round: OnRound, row: Mapping[str, float], rounds: Rounds, folder: RunFolder | None) -> None:
    try:
        on_round(row)
    except BaseException:
        # The round is whole, so a closed terminal or a faulty callback costs no work.
        _save_if_behind(rounds, folder)
        raise


def _save_if_behind(rounds: Rounds, folder: RunFolder | None) -> None:
    if folder is not None and folder.saved_round != len(rounds.history) - 1:
        folder.save(rounds.snapshot())


class Interrupts:
    """While entered, the first signal is only noted. A second one stops the program at once."""

    def __init__(self, enabled: bool) -> None:
        self.received: int | None = None
        # Python lets only the main thread handle signals.
        self._enabled = enabled and threading.current_thread() is threading.main_thread()
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if self._enabled:
            numbers = [signal.SIGINT, signal.SIGTERM]
            # Windows has no SIGHUP, and under nohup it must stay ignored.
            if _HANG_UP is not None and signal.getsignal(_HANG_UP) is not signal.SIG_IGN:
                numbers.append(_HANG_UP)
            self._before = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def _note(self, number: int, frame: object) -> None:
        if number == _HANG_UP and self.received is not None:
            return  # A closing terminal and its shell each send one.
        self.deliver()
        self.received = number
        with suppress(OSError):  # Not through sys.stderr, which the signal may have caught in mid-write.
            os.write(2, b"Stopping after this round. Interrupt again to stop at once.\n")

    def deliver(self) -> None:
        """Stop as the noted signal asks, if there is one."""
        if self.received is not None:
            raise KeyboardInterrupt if self.received == signal.SIGINT else SystemExit(128 + self.received)

    def __exit__(self, kind: object, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if kind is None:
            self.deliver()
