"""A command replaces or deletes only its own earlier output."""

import shutil
from pathlib import Path

import pytest
from helpers import ROOT
from matplotlib.figure import Figure
from PIL import Image

from mfg_scripts.own_pictures import is_our_picture

STUDY = 'games = ["SIS-v0"]\nagents = ["exact"]\nseeds = [0]\niterations = 1'
SWEEP, REPRODUCE = "sweep study.toml --out .", "reproduce --quick --out ."


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (SWEEP, "results.csv"),
        (SWEEP, "leaderboard.csv"),
        (SWEEP, "leaderboard.md"),
        (SWEEP, "plots"),
        (SWEEP, "plots/game-1-SIS-v0.png"),
        (REPRODUCE, "report.md"),
        (REPRODUCE, "figures/maze.gif"),
        ("benchmark --out notes.json", "notes.json"),
        ("plot run --out .", "exploitability.png"),
        ("plot run --out .", "flow.png"),
    ],
)
def test_a_users_file_is_refused(mfg, refused, command, name):
    Path("study.toml").write_text(STUDY)
    mfg(*"train LeftRight-v0 --iterations 1 --out run".split())
    Path(name).parent.mkdir(exist_ok=True)
    if name.endswith(".png"):
        Figure().savefig(name)
    elif name.endswith(".gif"):
        Image.new("P", (9, 9)).save(name)
    else:
        Path(name).write_text('{"mine": 1}')
    assert Path(name).name in refused(*command.split())


def test_pictures_are_drawn_again(mfg):
    mfg(*"train FourRooms-v0 --game-args horizon=2 --iterations 1 --out run".split())
    assert [mfg("plot", "run")[0] for _ in range(2)] == [0, 0]


def test_the_releases_figures_are_known():
    figures = list((ROOT / "docs/figures").iterdir())
    assert len(figures) > 10
    assert [path.name for path in figures if not is_our_picture(path)] == []


def test_a_released_sweep_is_replaced_and_the_users_pictures_stay(mfg):
    shutil.copytree(ROOT / "tests/support/stored-sweep/out", "out")
    (released,) = Path("out/plots").iterdir()
    shutil.copy(released, "out/plots/game-1-to-keep.png")
    Path("study.toml").write_text(STUDY)
    assert mfg(*"sweep study.toml --out out".split())[0] == 0
    assert sorted(path.name for path in Path("out/plots").iterdir()) == ["game-1-SIS-v0.png", "game-1-to-keep.png"]
