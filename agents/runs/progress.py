"""Showing how far a run has come: as a bar in a notebook or on a terminal, and as plain lines elsewhere."""

import html
import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from mfg_agents.runs.loop import OnRound
from mfg_agents.scoring import Scoring
from mfg_envs.errors import InputError

#: Takes how much is done, and a status.
Update = Callable[[int, str], None]

#: Without a bar, work says that it goes on after this long a silence.
QUIET_SECONDS = 5.0
_REDRAW_SECONDS = 0.2
# True within a run or under a bar. A run that starts there, say in a plug-in, shows no bar unless it is told to.
_is_inner = ContextVar("is_inner", default=False)


def as_progress(progress: object) -> bool:
    """Whether a run that starts now shows a bar."""
    if progress is None:
        return _is_in_kernel() and not _is_inner.get()
    if not isinstance(progress, bool):
        raise InputError(f"progress must be True, False or None; got {progress!r}")
    return progress


@contextmanager
def watched(has_bar: bool, last_round: int, scoring: Scoring, on_round: OnRound | None) -> Iterator[OnRound | None]:
    """Surrounds a run, and gives what it must call after each round. Without a bar that is `on_round` itself."""
    if not has_bar:
        with _as_outer():
            yield on_round
        return
    with round_bar(last_round, scoring) as show:

        def show_and_call(row: Mapping[str, float]) -> None:
            show(row)
            if on_round is not None:
                on_round(row)

        yield show_and_call


@contextmanager
def round_bar(last_round: int, scoring: Scoring) -> Iterator[OnRound]:
    """An `on_round` that drives a bar. The bar opens at the first round, which tells what kind of run it is."""
    with _as_outer(), ExitStack() as stack:
        update: Update | None = None

        def show(row: Mapping[str, float]) -> None:
            nonlocal update
            text = scoring.text(row)
            # A search ends when it has the digits that it wants, so its rounds say nothing of what is left.
            if row.keys() >= {"progress", "sweeps"}:
                update = update or stack.enter_context(progress_bar("percent", 100))
                update(int(100 * row["progress"]), f"{text} in round {row['iteration']:.0f}")
            else:
                update = update or stack.enter_context(progress_bar("round", last_round))
                update(int(row["iteration"]), text)

        yield show


@contextmanager
def progress_bar(noun: str, total: int) -> Iterator[Update]:
    """A bar that counts up to `total`, in the form that suits where the output goes."""
    if _is_in_kernel():
        bar = _notebook_bar
    elif sys.stdout.isatty():
        bar = _terminal_bar
    else:
        bar = _plain_lines
    with _as_outer(), bar(noun, total) as update:
        yield update


@contextmanager
def _as_outer() -> Iterator[None]:
    was_inner = _is_inner.get()
    _is_inner.set(True)
    try:
        yield
    finally:
        _is_inner.set(was_inner)


def _count(noun: str, done: int, total: int) -> str:
    return f"{done}%" if noun == "percent" else f"{noun} {done}/{total}"


def _is_in_kernel() -> bool:
    """A kernel has imported IPython already. IPython's shell on a terminal has no `kernel`."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None


@contextmanager
def _notebook_bar(noun: str, total: int) -> Iterator[Update]:
    """One output that is replaced a few times a second. It is plain HTML, so a stored notebook shows it too."""
    display = sys.modules["IPython"].display.display
    started, drawn = time.monotonic(), -math.inf
    latest: tuple[int, str] | None = None
    output: Any = None

    def draw(done: int, status: str) -> None:
        nonlocal output, drawn
        drawn = time.monotonic()
        text = f"{_count(noun, done, total)}, {drawn - started:.1f} s, {status}"
        bar = f'<progress value="{done}" max="{max(total, 1)}"></progress>'
        forms = {"text/plain": text, "text/html": f"<div>{bar} {html.escape(text)}</div>"}
        if output is None:
            output = display(forms, raw=True, display_id=True)
        else:
            output.update(forms, raw=True)

    def update(done: int, status: str) -> None:
        nonlocal latest
        latest = (done, status)
        if time.monotonic() - drawn >= _REDRAW_SECONDS:
            draw(done, status)

    try:
        yield update
    finally:
        if latest is not None:
            draw(*latest)


@contextmanager
def _terminal_bar(noun: str, total: int) -> Iterator[Update]:
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    status_column = TextColumn("{task.description}", markup=False)
    with Progress(TextColumn(noun), MofNCompleteColumn(), BarColumn(), TimeElapsedColumn(), status_column) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, status: bar.update(task, completed=done, description=status)


@contextmanager
def _plain_lines(noun: str, total: int) -> Iterator[Update]:
    """A line for each tenth of the work, and one after a long silence."""
    printed = 0.0

    def update(done: int, status: str) -> None:
        nonlocal printed
        if done % max(total // 10, 1) == 0 or done == total or time.monotonic() - printed > QUIET_SECONDS:
            print(f"{_count(noun, done, total)}  {status}", flush=True)
            printed = time.monotonic()

    yield update
