"""A report is a list of sections. Each is announced, worked out and printed in turn."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from mfg_envs.score import Score
from mfg_scripts.text import tell, text_table

_QUIET_SECONDS = 5.0
#: A line of a table, or with a bare text a note below it.
Line = Sequence[Score | str] | str


class Section(NamedTuple):
    title: str
    work: Callable[[], list[Line]]
    #: Its name for `--skip`, if it can be left out.
    part: str | None = None
    #: Whether a sampled score shows its 95% confidence interval, and not its standard error.
    has_intervals: bool = False

    def cell(self, entry: Score | str) -> str:
        if isinstance(entry, str):
            return entry
        if not entry.has_error:
            return entry.text(6)
        return entry.interval_text() if self.has_intervals else entry.text()


@contextmanager
def _signs_of_life() -> Iterator[None]:
    """Shows on stderr that work of unknown length goes on."""
    started, ended = time.monotonic(), threading.Event()

    def report() -> None:
        while not ended.wait(_QUIET_SECONDS):
            tell(f"  still working after {time.monotonic() - started:.0f} s")

    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def print_report(sections: Sequence[Section]) -> None:
    for index, section in enumerate(sections):
        hint = f"; `--skip {section.part}` leaves this out" if section.part else ""
        print("\n" if index else "", section.title, hint, sep="", flush=True)
        with _signs_of_life():
            lines = section.work()
        table = text_table([list(map(section.cell, line)) for line in lines if not isinstance(line, str)])
        for text in (*table.splitlines(), *(line for line in lines if isinstance(line, str))):
            print(f"  {text}", flush=True)
