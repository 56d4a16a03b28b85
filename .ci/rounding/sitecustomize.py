"""Notes in the file $TORCH_TESTS each test that starts a process which imports torch. Python loads this at start-up."""

import os
import sys
from pathlib import Path


def note_current_test() -> None:
    """pytest names the test in a variable, which the test's processes inherit."""
    if test := os.environ.get("PYTEST_CURRENT_TEST"):
        with Path(os.environ["TORCH_TESTS"]).open("a", encoding="utf-8") as file:
            file.write(f"{test}\n")


class ImportWatcher:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "torch.nn":  # "torch" itself is also looked up just to see whether it is installed.
            note_current_test()


if "TORCH_TESTS" in os.environ:
    sys.meta_path.insert(0, ImportWatcher())
