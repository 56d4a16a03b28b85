"""The package as users install it."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
from helpers import ROOT

WITHOUT_EXTRAS = """
import sys

class Absent:
    def find_spec(self, name, *_):
        if name in ("torch", "stable_baselines3", "sb3_contrib", "cvxpy", "dask", "distributed", "optuna"):
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, Absent())
import mfg_scripts.cli as cli
assert "unpacked" in cli.__file__
sys.exit(cli.main())
"""


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """The wheel, built through the sdist."""
    folder = tmp_path_factory.mktemp("package")
    ignored = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")
    for name in ("mfg_envs", "agents", "scripts"):
        shutil.copytree(ROOT / name, folder / "source" / name, ignore=ignored)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder / "source")
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, folder / "source"]
    subprocess.run(build, check=True, capture_output=True)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "unpacked")
    return folder / "unpacked"


def test_the_wheel_runs_without_extras_and_with_nowhere_to_cache(unpacked, tmp_path):
    assert sorted(path.name for path in unpacked.glob("*/py.typed") for path in [path.parent]) == [
        "mfg_agents",
        "mfg_envs",
        "mfg_scripts",
    ]
    assert (unpacked / "mfg_scripts/studies/standard.toml").exists()
    assert (unpacked / "mfg_scripts/tracks/tables/ppo.json").exists()
    # A file in place of each folder is unwritable even for root.
    for folder in [path.parent for path in unpacked.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    variables = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "NUMBA_"))}

    def mfg(words):
        command = [sys.executable, "-c", WITHOUT_EXTRAS, *words.split()]
        environment = {**variables, "HOME": str(home), "PYTHONPATH": str(unpacked)}
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    trained = mfg(
        "train Maze-v0 --game-args horizon=2 --agent q-learning --agent-args steps=1000 --iterations 1 --out run"
    )
    assert (trained.returncode, trained.stderr) == (0, "")
    assert mfg("plot run").returncode == 0
    (tmp_path / "space.toml").write_text("steps = [100, 200]")
    for extra, words in {
        "deep": "train BeachBar-v0 --agent dqn",
        "convex": "train BeachBar-v0 --solver convex",
        "tune": "tune q-learning --space space.toml --trials 1 --out tuned",
    }.items():
        refused = mfg(words)
        assert (refused.returncode, f'pip install ".[{extra}]"' in refused.stderr) == (2, True), refused.stderr


def test_heavy_libraries_are_imported_only_when_used():
    code = "import sys, mfg_agents, mfg_scripts.commands.train; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "mfg_envs" in loaded
    assert not loaded & {"torch", "stable_baselines3", "matplotlib", "dask", "cvxpy", "pettingzoo"}


def test_listing_the_games_imports_neither_solvers_nor_sparse_matrices():
    code = "import sys, mfg_envs, mfg_scripts.cli as cli; cli.main(['list']); print(*sys.modules)"
    words = set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split())
    assert "Braess-v0" in words
    assert not words & {"mfg_agents", "scipy.sparse", "scipy.linalg", "scipy.special", "matplotlib", "pettingzoo"}


def test_the_citation_names_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert f"version: {version}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()
