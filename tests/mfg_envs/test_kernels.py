"""What the kernels assume about Numba's cache and threads."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from mfg_envs._support import kernels

SOURCE = "from mfg_envs._support.kernels import kernel\n\n@kernel\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """A function that imports a kernel afresh, calls it, and gives its cache's statistics."""

    def load():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        assert (module.double(2), module.double(0.25)) == (4, 0.5)
        return module.double.stats

    (tmp_path / "doubling.py").write_text(SOURCE)
    return load


def test_a_later_numba_caches_without_its_private_classes(load, monkeypatch):
    monkeypatch.setattr(kernels, "_LAST_CHECKED_NUMBA", (0, 0))
    monkeypatch.setitem(sys.modules, "mfg_envs._support.kernel_cache", None)
    assert not load().cache_hits
    assert len(load().cache_hits) == 2


@pytest.mark.skipif(numba.version_info.short > kernels._LAST_CHECKED_NUMBA, reason="It has Numba's own cache")
@pytest.mark.parametrize("fault", ["empty index", "cut data", "crossed entries"])
def test_a_damaged_cache_is_written_again(fault, load):
    folder = Path(load().cache_path)
    first, second = folder.glob("doubling.*.nbc")
    one, other = first.read_bytes(), second.read_bytes()
    if fault == "empty index":
        next(folder.glob("doubling.*.nbi")).write_bytes(b"")
    else:
        first.write_bytes(other if fault == "crossed entries" else one[:50])
        second.write_bytes(one if fault == "crossed entries" else b"")
    assert not load().cache_hits
    assert len(load().cache_hits) == 2


def test_counting_threads_starts_no_threading_layer():
    program = """
import contextlib, numba
from mfg_envs._support.kernels import limit_threads, share_out
def slices():
    return len(share_out(lambda start, stop: None, 100, 10**9))
print(slices())
limit_threads(1)
print(slices())
limit_threads(None)
with contextlib.suppress(ValueError):
    print(numba.threading_layer())
numba.set_num_threads(2)
print(slices())
"""
    environment = {**os.environ, "NUMBA_NUM_THREADS": "3"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["3", "1", "2"]
