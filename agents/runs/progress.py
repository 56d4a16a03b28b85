"""Showing how far a run has come. The bar is plain text, so a notebook needs no widget extension for it."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from mfg_agents.protocols import OnRound
from mfg_agents.scoring import Scoring
from mfg_envs.errors import InputError

# A run that starts within another, say in a plug-in, shows no bar unless it is told to.
_is_within_a_run = ContextVar("is_within_a_run", default=False)


def _is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")  # Its shell on a terminal has none.


def as_progress(progress: object) -> bool:
    """Whether a run that starts now shows a bar."""
    if not isinstance(progress, bool | None):
        raise InputError(f"progress must be True, False or None; got {progress!r}")
    return _is_in_notebook() and not _is_within_a_run.get() if progress is None else progress


@contextmanager
def progress_bar(counter: str, total: int) -> Iterator[Callable[[int, str], None]]:
    """Gives a function of how much is done and of a status. `counter` is a format, such as "run {n}/{total}"."""
    from tqdm import tqdm

    seconds = 0.2 if sys.stdout.isatty() or _is_in_notebook() else 5.0  # A log keeps every redrawing.
    form = f"{counter}  {{desc}}  |{{bar:10}}| {{elapsed}}"
    with tqdm(total=total, file=sys.stdout, bar_format=form, mininterval=seconds, miniters=0) as bar:

        def update(done: int, status: str) -> None:
            bar.set_description_str(status, refresh=False)
            bar.update(done - bar.n)

        yield update


@contextmanager
def watched(has_bar: bool, last_round: int, scoring: Scoring) -> Iterator[OnRound | None]:
    """Surrounds a run, and gives the function that shows a round's row in the bar, if there is one."""
    with ExitStack() as stack:
        stack.callback(_is_within_a_run.reset, _is_within_a_run.set(True))
        update = None

        def show(row: Mapping[str, float]) -> None:
            nonlocal update
            # A search ends when it has the digits that it wants, so its rounds say nothing of what is left.
            is_search = row.keys() >= {"progress", "sweeps"}
            counter = ("{n}%", 100) if is_search else ("round {n}/{total}", last_round)
            update = update or stack.enter_context(progress_bar(*counter))
            update(int(100 * row["progress"] if is_search else row["iteration"]), scoring.text(row))

        yield show if has_bar else None
