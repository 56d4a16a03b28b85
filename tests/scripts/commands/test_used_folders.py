"""A command replaces or deletes only its own earlier output."""

from contextlib import contextmanager
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from PIL import Image

from mfg_agents.plots.maps import save_animation
from mfg_envs import make_game, population_flow, uniform_policy
from mfg_scripts.outputs import discard, require_replaceable, write_output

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
        ("solve LeftRight-v0 --all --out .", "equilibria.md"),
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


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@contextmanager
def files_of_at_most(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("command", ["plot", "plot --format pdf", "export"])
def test_a_full_disk_leaves_no_half_of_a_file(mfg, command):
    mfg(*"train LeftRight-v0 --iterations 1 --out run".split())
    name, *options = command.split()
    words = [name, "run", "--out", "out", *options]
    with files_of_at_most(0):
        status, _, error = mfg(*words)
    assert (status != 0, len(error.splitlines()), contents("out")) == (True, 1, {})
    assert mfg(*words)[0] == 0
    whole = contents("out")
    with files_of_at_most(50):
        status, _, _ = mfg(*words)
    assert status != 0
    assert contents("out") == whole


def test_a_full_disk_leaves_the_old_animation(tmp_path):
    game, path = make_game("FourRooms-v0", horizon=2), tmp_path / "flow.gif"
    flow = population_flow(game, uniform_policy(game))
    whole = save_animation(game, flow, [0, 1], path).read_bytes()
    with pytest.raises(OSError, match=r"flow\.gif"), files_of_at_most(50):
        save_animation(game, flow, [0, 1, 2], path)
    assert contents(tmp_path) == {"flow.gif": whole}


@pytest.mark.parametrize(("command", "name"), [("export", "tables/policy.csv"), ("plot", "plots/flow.png")])
def test_edited_output_is_refused_and_the_rest_replaced_in_a_moved_folder(mfg, refused, command, name):
    mfg(*"train LeftRight-v0 --iterations 1 --out first".split())
    mfg(command, "first")
    mfg(*"resume first --iterations 2".split())
    path = Path("first").rename("run") / name
    written = path.read_bytes()
    path.write_bytes(written + b"a note")
    assert "was changed after it was written" in refused(command, "run")
    path.write_bytes(written)
    assert mfg(command, "run")[::2] == (0, "")


def test_other_line_ends_are_no_edit(tmp_path):
    write_output(path := tmp_path / "table.csv", "a\nb\n")
    path.write_bytes("a\r\nb\r\n".encode("utf-8-sig"))
    discard([path])
    assert not path.exists()


def test_an_edit_made_while_a_command_runs_survives(tmp_path):
    write_output(path := tmp_path / "settings.toml", "# ours")
    require_replaceable([path])
    path.write_text("# ours, edited")
    discard([path])
    with pytest.raises(ValueError, match="was changed after it was written"):
        write_output(path, "# ours, later")
    assert path.read_text() == "# ours, edited"


WANDERS = """
import os
from mfg_envs import make_game

def game():
    os.chdir(os.path.join(os.path.dirname(__file__), "elsewhere"))
    return make_game("SIS-v0", horizon=2)
"""


def test_output_stays_where_it_was_asked_for_when_a_game_changes_the_folder(mfg):
    Path("mine.py").write_text(WANDERS)
    Path("elsewhere").mkdir()
    assert mfg("solve", "mine.py:game", "--all", "--tries", 1, "--out", "all")[0] == 0
    assert mfg("solve", "mine.py:game", "--sees-crowd", "--max-sweeps", 4, "--out", "run")[0] in (0, 1)
    assert mfg("plot", "run", "--game", "mine.py:game")[0] == 0
    assert all(Path(name).exists() for name in ("all/equilibria.md", "all/1/config.json", "run/plots/policy.png"))
    assert not list(Path("elsewhere").iterdir())


def test_an_earlier_search_for_equilibria_is_refused_before_a_new_one(mfg, refused, monkeypatch):
    words = "solve LeftRight-v0 --all --tries 1 --out all".split()
    assert mfg(*words)[0] == 0
    monkeypatch.setattr("mfg_scripts.commands.solve.finished_solvers", None)
    assert "already holds a run" in refused(*words)
