"""Running the user's own code, which may change the current folder and may fail."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import chdir, contextmanager


@contextmanager
def restoring_folder() -> Iterator[None]:
    """Undoes a plug-in's change of the current folder, so that relative paths keep their meaning afterwards."""
    with chdir("."):
        yield


def system_fault(error: OSError) -> str | None:
    """One line on a full disk or the like. None if the user's own code was running, since they need its traceback."""
    known = {"mfg_envs", "mfg_agents", "mfg_scripts", "filelock", "tensorboard", "numpy", "matplotlib", "PIL", "numba"}
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames}
    if packages - known - sys.stdlib_module_names:
        return None
    place = f"{error.filename}: " if isinstance(error.filename, str) else ""
    return f"{place}{error.strerror or error}. Check the path, its permissions and the free space."
