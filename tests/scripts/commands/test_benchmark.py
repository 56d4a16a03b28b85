"""The benchmark's bookkeeping. No test looks at a time."""

import inspect
import json
import sys
from pathlib import Path

import pytest
from helpers import game_of

import mfg_agents
import mfg_envs
from mfg_envs import exploitability, uniform_policy
from mfg_scripts.benchmarks import manual, peers
from mfg_scripts.benchmarks.comparisons import beside_peer, deep
from mfg_scripts.benchmarks.continuous import adapter
from mfg_scripts.benchmarks.observations import observations
from mfg_scripts.benchmarks.scaling import peak_memory
from mfg_scripts.benchmarks.timing import Clock, Row
from mfg_scripts.cli import COMMANDS

ROW = Row("work", None, "s", "peer", target=("at least", 50), speed_up=True)


@pytest.mark.parametrize(
    ("game", "expected"),
    [
        (peers.MFGLibBeachBar(), 105.87364452758146),
        (peers.mfglib_beach_bar(), 105.87364452758146),
        (peers.open_spiel_crowd(), 2.103795833898758),
    ],
)
def test_the_peers_games_score_as_in_the_peers(game, expected):
    assert exploitability(game, uniform_policy(game)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("theirs", "counts"), [(0.25, True), (0.2501, False)])
def test_a_comparison_counts_only_on_the_same_exploitability(theirs, counts):
    row = beside_peer(Clock(1), ROW, list, 1, lambda: peers.Peer(theirs, list, 1), game_of("LeftRight-v0"))
    assert (row.ratio is not None, "not counted" not in row.verdict) == (counts, counts)


def test_verdicts():
    assert [ROW._replace(ours=1.0, theirs=theirs).verdict for theirs in (49.0, 50.0)] == ["MISSED", "met"]
    assert [Row("memory", size, "MB", target=("at most", 10)).verdict for size in (10, 11)] == ["met", "MISSED"]


def test_a_missing_peer_is_shown_as_missing(mfg, monkeypatch):
    monkeypatch.setitem(sys.modules, "open_spiel", None)
    status, out, _ = mfg("benchmark", "--only", "sampling", "--repeats", 1)
    stored = json.loads(Path("benchmark.json").read_text())
    assert (status, "missing: open_spiel" in out) == (0, True)
    assert [row["theirs"] is None for row in stored["results"]] == [False, False, False, True]
    assert stored["hardware"]["cores"] >= 1
    assert stored["versions"]["numba"]


@pytest.mark.parametrize(("section", "library"), [("deep", "stable_baselines3"), ("mfglib", "mfglib")])
def test_a_section_ends_at_a_missing_library(mfg, monkeypatch, section, library):
    for name in [library, *(name for name in sys.modules if name.startswith(f"{library}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    status, out, _ = mfg("benchmark", "--only", section)
    assert (status, f"missing: {library}" in out) == (0, True)


def test_a_dqn_round_is_compared_with_the_library_alone():
    pytest.importorskip("stable_baselines3")
    (row,) = deep(Clock(1), steps=256)
    assert (row.note, row.ratio is not None) == ("", True)


def test_positions_and_images_are_timed_at_two_sizes(monkeypatch):
    monkeypatch.setattr("mfg_scripts.benchmarks.observations._PLAYERS", 4)
    monkeypatch.setattr("mfg_scripts.benchmarks.observations._CELLS", 8)
    assert [row.ratio > 0 for row in observations(Clock(1))] == [True] * 6


def test_the_adapter_is_compared_with_the_bare_vector():
    assert [(row.target[1], row.ratio > 0) for row in adapter(Clock(1))] == [(1.5, True), (3, True)]


def test_roads_come_from_files_with_their_weights(mfg):
    # The costs are 2 + v and 5, so v = 3, and their integrals are 10.5 and 35.
    Path("net").write_text("1 2 1 2 1 1 1\n1 3 1 0 4 0 1\n3 2 1 0 1 0 1")
    Path("trips").write_text("Origin 1\n2 : 10;")
    words = ("benchmark", "--only", "roads", "--repeats", 1, "--distance-weight", 0.5, "--road-files", "net")
    assert mfg(*words)[0] == 2
    assert mfg(*words, "trips")[0] == 0
    (row,) = (row for row in json.loads(Path("benchmark.json").read_text())["results"] if "Beckmann" in row["work"])
    assert row["ours"] == pytest.approx(45.5)
    assert row["theirs"] in (None, pytest.approx(45.5))


def test_peak_memory_is_left_out_on_windows(monkeypatch):
    monkeypatch.setattr("platform.system", lambda: "Windows")
    assert peak_memory("memory", list, ("at most", 1)).verdict == "not measured on Windows"


def test_a_time_is_rounded_before_it_gets_its_unit():
    assert [Row("work", seconds).cells()[1] for seconds in (0.9999, 0.999)] == ["1 s", "999 ms"]


def test_every_command_and_function_is_in_the_table():
    modules = mfg_envs, mfg_envs.games, mfg_agents
    functions = {name for each in modules for name in each.__all__ if inspect.isfunction(getattr(each, name))}
    names = functions | {f"mfg {name}" for name in COMMANDS}
    assert names - manual.WORKS.keys() == {"mfg benchmark", "one_thread", "register_game"}


def test_the_manual_is_timed_at_two_sizes(monkeypatch):
    monkeypatch.setattr(manual, "WORKS", {name: manual.WORKS[name] for name in ("mfg export", "list_games")})
    found = [(row.work, row.beside, row.ours > 0) for row in manual.manual(Clock(1))]
    assert found == [("mfg export, 1,000 states", "100", True), ("list_games", "", True)]


def test_a_missing_extra_costs_only_its_own_row(monkeypatch):
    monkeypatch.setattr(manual, "WORKS", {name: manual.WORKS[name] for name in ("mfg tune", "list_games")})
    monkeypatch.setitem(sys.modules, "tomli_w", None)
    found = [(row.work, row.note) for row in manual.manual(Clock(1))]
    assert found == [("mfg tune", "missing: tomli_w"), ("list_games", "")]
