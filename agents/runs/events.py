"""A run's log for TensorBoard. It is flushed every round."""

import io
import os
import time
from collections.abc import Mapping
from pathlib import Path

from mfg_agents.runs.history import History
from mfg_envs.arrays import Array

FLOW_IMAGE = "flow"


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
        tagged = {f"agent_{name}" if name == FLOW_IMAGE else name: value for name, value in row.items()}
        values = [{"tag": tag, "simple_value": value} for tag, value in tagged.items() if tag != "iteration"]
        self._write(wall_time, step=int(row["iteration"]), summary={"value": values})

    def curves(self, history: History) -> None:
        """The points that are new. Their axis is environment steps, and not rounds."""
        for name, points in history.curves.items():
            for index in range(self._written.get(name, 0), len(points), 2):
                value = {"tag": f"agent/{name}", "simple_value": points[index + 1]}
                self._write(step=int(points[index]), summary={"value": [value]})
            self._written[name] = len(points)

    def image(self, tag: str, pixels: Array, step: int) -> None:
        from PIL import Image

        png = io.BytesIO()
        Image.fromarray(pixels).save(png, format="png")
        image = {
            "height": len(pixels),
            "width": pixels.shape[1],
            "colorspace": 3,
            "encoded_image_string": png.getvalue(),
        }
        self._write(step=step, summary={"value": [{"tag": tag, "image": image}]})

    def close(self) -> None:
        self._writer.close()
