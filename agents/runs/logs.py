"""Writing and reading `metrics.csv`, which is flushed every round."""

import csv
import io
import math
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mfg_agents.runs.history import COUNTS, History
from mfg_agents.runs.storage import reading, write_text
from mfg_agents.scoring import LOWER_BOUND
from mfg_envs._support.text import read_text
from mfg_envs.arrays import Array

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def as_cell(text: str) -> str:
    """A user's text for a CSV file. An apostrophe keeps a spreadsheet from running it as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue()


def number_cell(name: str, value: float) -> str:
    if math.isnan(value):
        return ""
    return str(int(value)) if name in COUNTS else repr(float(value))


class MetricsLog:
    def __init__(self, path: Path, history: History) -> None:
        self._path = path
        self._rewrite(history)

    def _line(self, history: History, index: int) -> list[str]:
        return [number_cell(name, column[index]) for name, column in history.columns.items()]

    def _rewrite(self, history: History) -> None:
        self._width = len(history.columns)
        lines = (self._line(history, index) for index in range(len(history)))
        write_text(self._path, csv_text([map(as_cell, history.columns), *lines]))

    def append(self, history: History) -> None:
        if len(history.columns) != self._width:
            self._rewrite(history)
            return
        with self._path.open("a", encoding="utf-8", newline="") as file:
            file.write(",".join(self._line(history, -1)) + "\n")

    def sync(self) -> None:
        with self._path.open("ab") as file:
            os.fsync(file.fileno())


def read_metrics(path: Path) -> dict[str, Array]:
    with reading(path):
        text = read_text(path, path.stat().st_size + 2**20)
        # A kill can leave half a line at the end.
        whole_lines = text[: text.rfind("\n") + 1]
        lines = [line for line in csv.reader(io.StringIO(whole_lines)) if line]
        if len(lines) < 2 or lines[0][0] != "iteration":
            raise ValueError("it must start with the column 'iteration', and hold round 0")
        header, *rows = lines
        if not {"exploitability", LOWER_BOUND} & set(header):
            raise ValueError("it lacks the column 'exploitability'. `mfg resume` writes it again")
        for number, row in enumerate(rows):
            if len(row) != len(header) or row[0] != str(number):
                raise ValueError(f"line {number + 2} must hold round {number} in {len(header)} columns")
        table = np.array([[float(cell or "nan") for cell in row] for row in rows])
        names = (name.removeprefix("'") for name in header)
        return History.from_arrays(dict(zip(names, table.T, strict=True))).arrays()
