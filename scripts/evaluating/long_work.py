"""Showing that work of unknown length goes on."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from mfg_agents.runs.progress import QUIET_SECONDS
from mfg_envs.score import Score
from mfg_scripts.terminal import tell


@contextmanager
def long_work(announcement: str) -> Iterator[Callable[[str], None]]:
    """Announces work of unknown length, and shows on stderr that it goes on. Gives a function that sets its status."""
    print(announcement, flush=True)
    started, ended, status = time.monotonic(), threading.Event(), "still working"

    def set_status(text: str) -> None:
        nonlocal status
        status = text

    def report() -> None:
        while not ended.wait(QUIET_SECONDS):
            tell(f"  {status} after {time.monotonic() - started:.0f} s")

    threading.Thread(target=report, daemon=True).start()
    try:
        yield set_status
    finally:
        ended.set()


def rows_by_size(
    title: str, sizes: Sequence[int], play: Callable[[int, Callable[[int, int], None]], Sequence[Score]]
) -> list[tuple[object, ...]]:
    """A table's row for each size of crowd. `play(size, on_game)` gives its cells, and reports (done, total) games."""
    with long_work(title) as set_status:

        def row(size: int) -> tuple[object, ...]:
            def on_game(done: int, total: int) -> None:
                set_status(f"{size:,} players: game {done}/{total}")

            return (f"  {size}", *(score.interval_text() for score in play(size, on_game)))

        return [row(size) for size in sizes]
