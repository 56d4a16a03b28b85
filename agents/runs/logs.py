"""A run's two logs, `metrics.csv` and TensorBoard's events. Both are flushed every round."""

import csv
import io
import math
import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from mfg_agents.runs.history import COUNTS, History
from mfg_agents.runs.storage import reading, write_text
from mfg_agents.scoring import LOWER_BOUND
from mfg_envs._support.text import read_text
from mfg_envs.arrays import Array

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_FLOW_TAG = "flow"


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
        history = History()
        history.restore(dict(zip(names, table.T, strict=True)), {})
        return history.arrays()


class EventLog:
    """Each opening empties the run's event files, and starts one that holds every round once."""

    def __init__(self, folder: Path, history: History) -> None:
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._events = event_pb2
        old = sorted(folder.glob("events.out.tfevents.*.mfg"))
        # A running TensorBoard moves on only to a file whose name sorts later.
        stamps = [int(stamp) + 1 for file in old if (stamp := file.name.split(".")[3]).isdigit()]
        # Emptied and not deleted: TensorBoard's Python loader stops for good when a file that it reads is gone.
        for file in old:
            os.truncate(file, 0)
        name = f"events.out.tfevents.{max([int(time.time()), *stamps])}.mfg"
        self._writer = RecordWriter((folder / name).open("wb"))
        self._write(file_version="brain.Event:2")
        # This tells a running TensorBoard to drop what it has read.
        self._write(session_log={"status": event_pb2.SessionLog.START})
        ended = time.time() - history.last("seconds")
        for index in range(len(history)):
            self.scalars(history.row(index), ended + history.columns["seconds"][index])
        self._written: dict[str, int] = {}
        self.curves(history)

    def _write(self, wall_time: float | None = None, **content: object) -> None:
        self._writer.write(self._events.Event(wall_time=wall_time or time.time(), **content).SerializeToString())
        self._writer.flush()

    def scalars(self, row: Mapping[str, float], wall_time: float | None = None) -> None:
        # TensorBoard shows one kind of data under a tag.
        tagged = {f"agent_{name}" if name == _FLOW_TAG else name: value for name, value in row.items()}
        values = [{"tag": tag, "simple_value": value} for tag, value in tagged.items() if tag != "iteration"]
        self._write(wall_time, step=int(row["iteration"]), summary={"value": values})

    def curves(self, history: History) -> None:
        """The points that are new. Their axis is environment steps, and not rounds."""
        for name, points in history.curves.items():
            for index in range(self._written.get(name, 0), len(points), 2):
                value = {"tag": f"agent/{name}", "simple_value": points[index + 1]}
                self._write(step=int(points[index]), summary={"value": [value]})
            self._written[name] = len(points)

    def flow_picture(self, pixels: Array, step: int) -> None:
        from PIL import Image

        png, (height, width) = io.BytesIO(), pixels.shape[:2]
        Image.fromarray(pixels).save(png, format="png")
        image = {"height": height, "width": width, "colorspace": 3, "encoded_image_string": png.getvalue()}
        self._write(step=step, summary={"value": [{"tag": _FLOW_TAG, "image": image}]})

    def close(self) -> None:
        self._writer.close()
