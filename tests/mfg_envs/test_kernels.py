"""What the kernels assume about Numba's cache and threads."""

import importlib.util
import os
import subprocess
import sys

import pytest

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


def test_a_kernel_is_compiled_once_for_each_signature(load):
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
