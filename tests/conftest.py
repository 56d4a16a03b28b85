import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run side by side, and small matrices gain nothing from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # Each full collection would otherwise walk through all of torch and the other libraries.


@pytest.fixture(autouse=True)
def nothing_outlives_a_test():
    """Whether a test passes or fails, its processes end and the games that it registered are forgotten."""
    import gymnasium
    from helpers import STARTED

    from mfg_envs.games import registry

    before = dict(registry._ENTRIES)
    yield
    while STARTED:
        process = STARTED.pop()
        process.kill()
        process.wait()
    for id in registry._ENTRIES.keys() - before.keys():
        del registry._ENTRIES[id]
        gymnasium.registry.pop(f"mfg/{id}", None)
    registry._ENTRIES.update(before)


@pytest.fixture
def mfg(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder. Returns the status, stdout and stderr."""
    from mfg_scripts.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def refused(mfg, tmp_path):
    """Asserts that a command ends as a user's mistake should, with no file touched. Returns the message."""

    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def run(*words):
        before = files()
        status, _, error = mfg(*words)
        assert status == 2
        assert len(error.splitlines()) == 1
        assert files() == before
        return error

    return run


@pytest.fixture
def figures(monkeypatch):
    """Every figure that is saved, by the name of its file."""
    from matplotlib.figure import Figure

    saved, save = {}, Figure.savefig

    def keep(figure, path, **options):
        saved[Path(path).name] = figure
        save(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return saved
