"""Signals that stop a run after its round, so that no work is lost."""

import os
import signal
import threading
from contextlib import suppress
from typing import Any, Self

_HANG_UP = getattr(signal, "SIGHUP", None)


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
