"""What every command shares: help, counts, messages, and ending well."""

import io
import os
import re
import subprocess
import time
import tomllib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import MFG, ROOT

from mfg_agents import load_run, registry
from mfg_envs import make_game
from mfg_envs.finite.crowd import LiveCrowd
from mfg_envs.finite.sampling import draw_from_rows
from mfg_scripts import evaluating
from mfg_scripts.cli import COMMANDS, main
from mfg_scripts.commands import train
from mfg_scripts.text import markdown_table

RUDE = """
import os, sys
from mfg_agents import ExactAgent

class Leaves(ExactAgent):
    def best_response(self, env, seed):
        sys.exit()

class Wanders(ExactAgent):
    def __init__(self):
        super().__init__()
        os.chdir(os.path.join(os.path.dirname(__file__), "away"))
"""


def help_of(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    return " ".join(re.sub(r"\x1b\[[\d;]*m|│", "", capsys.readouterr().out).split())


def test_version(mfg):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert mfg("--version") == (0, f"mfg-envs {version}\n", "")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_no_empty_default(command, capsys):
    assert not re.search(r"default: (None|\(?\))", help_of(command, capsys))


def test_the_defaults_in_the_help_are_those_of_a_run(mfg, capsys):
    text = help_of("train", capsys)
    mfg("train", "LeftRight-v0", "--out", "run")
    config = load_run("run").config

    def shown(flag):
        return re.search(rf"--{flag} (?:STR|INT|FLOAT) .*?\(default: (.*?)\)", text)[1]

    for name in ("iterations", "seed", "checkpoint_seconds"):
        assert float(shown(name.replace("_", "-"))) == config[name]
    for kind in ("agent", "solver"):
        assert shown(kind).split(";")[0] == config[kind]["name"]
        assert ", ".join(registry.names(kind)) in text


def test_a_default_that_is_typed_wins_over_the_file(mfg):
    Path("run.toml").write_text('game = "LeftRight-v0"\nseed = 5\niterations = 2')
    mfg("train", "--config", "run.toml", "--seed", 0, "--out", "run")
    assert [load_run("run").config[key] for key in ("seed", "iterations")] == [0, 2]


def test_counts_in_scientific_notation(mfg, refused):
    assert mfg(*"train LeftRight-v0 --iterations 1e1 --seed 1e3 --out run".split())[0] == 0
    assert load_run("run").config["seed"] == 1000
    status, out, _ = mfg(*"evaluate run --episodes 1e2 --rounds 1e0 --players 1e1 --seed 2e0".split())
    assert (status, "100 episodes" in out, "\n  10  " in out) == (0, True, True)
    Path("study.toml").write_text('games = ["SIS-v0"]\nagents = ["exact"]\nseeds = [0]\niterations = 1')
    assert mfg(*"sweep study.toml --out out --workers 1e0 --dry-run".split())[0] == 0
    for words in (
        "evaluate run --episodes",
        "benchmark --repeats",
        "reproduce --out x --workers",
        "resume run --iterations",
    ):
        assert "whole number" in refused(*words.split(), "2.5")


def test_a_large_seed_keeps_every_digit(mfg):
    mfg("train", "LeftRight-v0", "--iterations", 0, "--seed", 2**60 + 1, "--out", "run")
    assert load_run("run").config["seed"] == 2**60 + 1


@pytest.mark.parametrize(
    "words",
    ["train --config ~nobody0/x", "train ~nobody0/x.py:Game", "sweep ~nobody0/x --out out", "plot ~nobody0/x"],
)
def test_the_home_of_no_user(refused, words):
    assert "~nobody0/x" in refused(*words.split())


def test_plug_ins_in_other_encodings(mfg, refused):
    code = "from mfg_agents import ExactAgent as Agent  # café\nname = 'café'\n"
    Path("marked.py").write_text(code, encoding="utf-8-sig", newline="\r\n")
    assert mfg(*"train LeftRight-v0 --agent marked.py:Agent --iterations 1".split())[0] == 0
    for encoding in ("utf-16", "utf-16-le", "latin-1"):
        Path("other.py").write_text(code, encoding=encoding)
        assert "UTF-8" in refused(*"train LeftRight-v0 --agent other.py:Agent".split())


def test_a_lone_number_of_seeds_is_refused(refused):
    Path("study.toml").write_text('games = ["SIS-v0"]\nagents = ["exact"]\nseeds = 5\niterations = 1')
    error = refused("sweep", "study.toml", "--out", "out")
    assert ("seeds = [5]" in error, "seeds = [0, 1, 2, 3, 4]" in error) == (True, True)


def test_a_map_with_no_extension_is_beside_its_settings(mfg):
    Path("far").mkdir()
    Path("far/room").write_text("S.\n.G")
    Path("room").write_text("S..G")
    Path("far/run.toml").write_text('game = "Maze-v0"\niterations = 0\ngame_args = { layout = "room", horizon = 2 }')
    mfg("train", "--config", "far/run.toml", "--out", "run")
    assert load_run("run").config["game"]["arguments"]["layout"] == ["S.", ".G"]


def test_labels_stay_text():
    row = markdown_table([["__x__", "&amp;", "~~a~~", "<!--", "n_states=5 & a < b"]]).splitlines()[0]
    assert row == r"| \_\_x\_\_ | \&amp; | \~\~a\~\~ | \<!-- | n_states=5 & a < b |"


def test_two_runs_in_the_same_second(mfg, monkeypatch):
    monkeypatch.setattr(time, "strftime", lambda *_: "now")
    # The first has its name, and has not yet written a file.
    with train.claimed_folder(train.Recipe("LeftRight-v0"), None) as first:
        assert mfg("train", "LeftRight-v0", "--iterations", 1)[0] == 0
    assert list(first.iterdir()) == []
    assert load_run(f"{first}-1").policy_round == 1


def test_rude_plug_ins(mfg):
    Path("rude.py").write_text(RUDE)
    Path("away").mkdir()
    with pytest.raises(RuntimeError, match=r"sys\.exit"):
        mfg(*"train LeftRight-v0 --agent rude.py:Leaves --out left".split())
    Path("quits.py").write_text("import sys\nsys.exit()")
    with pytest.raises(RuntimeError, match=r"sys\.exit"):
        mfg(*"train LeftRight-v0 --agent quits.py:Agent".split())
    assert mfg(*"train LeftRight-v0 --agent rude.py:Wanders --iterations 1 --out run".split())[0] == 0
    assert mfg(*"resume run --agent rude.py:Wanders --iterations 2".split())[0] == 0
    assert load_run("run").policy_round == 2
    Path("study.toml").write_text(
        'games = ["SIS-v0"]\nagents = ["rude.py:Wanders", "rude.py:Leaves"]\nseeds = [0]\niterations = 1'
    )
    status, _, error = mfg(*"sweep study.toml --out out --workers 1".split())
    assert (status, "1 of 2 runs failed" in error, "sys.exit" in error) == (1, True, True)
    assert "Wanders" in Path("out/results.csv").read_text()
    assert list(Path("away").iterdir()) == []


def test_a_closed_pipe_ends_a_command_quietly(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = "train LeftRight-v0 --iterations 1e6 --out run".split()
    ended = subprocess.run([*MFG, *words], cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE, text=True, timeout=180)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (141, "Continue with: mfg resume run\n")


def test_a_terminal_without_unicode(mfg, monkeypatch):
    mfg(*"train LeftRight-v0 --iterations 1 --out run".split())
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(written := io.BytesIO(), "ascii"))
    assert main("evaluate run --players 10 --skip sampled true-flow".split()) == 0
    assert rb"\xb1" in written.getvalue()


def test_exact_figures_come_before_long_work(mfg, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    mfg(*"train BeachBarDiscounted-v0 --game-args n_states=6 discount=0.999 --iterations 1 --out run".split())
    figure = f"{load_run('run').exploitability[-1]:.6g}"
    monkeypatch.setattr(evaluating, "solve", interrupt)
    status, out, _ = mfg("evaluate", "run")
    assert (status, figure in out, "--skip true-flow" in out) == (130, True, True)
    status, out, _ = mfg("evaluate", "run", "--skip", "true-flow", "sampled")
    assert (status, figure in out, "Sampled" in out) == (0, True, False)


@pytest.mark.parametrize("count", [3, 500])
def test_draws_from_rows_invert_the_distribution(count):
    rng = np.random.default_rng(0)
    probabilities = rng.random((7, 11)) * (np.arange(11) % 5 > 0)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    rows, draws = rng.integers(7, size=count), np.random.default_rng(1).random(count)
    expected = [np.searchsorted(probabilities[row].cumsum(), u, "right") for row, u in zip(rows, draws, strict=True)]
    np.testing.assert_array_equal(draw_from_rows(probabilities, rows, np.random.default_rng(1)), expected)


def test_a_crowd_on_dense_states_needs_no_table_of_players_by_states():
    players, states = 100_000, 200
    crowd, rng = LiveCrowd(make_game("RandomGame-v0", n_states=states, horizon=2), players), np.random.default_rng(0)
    crowd.start(rng)
    crowd.step(np.zeros(players, int), rng)  # This one compiles.
    tracemalloc.start()
    crowd.step(np.zeros(players, int), rng)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < players * states * 8 / 5
