"""Commands and stored runs for policies that see the crowd, and the bounds beside a merged figure."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, assert_same_numbers
from reacting_agent import ReactingAgent

import mfg_envs
from mfg_agents import FictitiousPlay, SelfPlay, load_run, resume_run
from mfg_agents.evaluation.finite_crowds import deviator_gain
from mfg_envs import InputError, games

pytest.importorskip("stable_baselines3")
pytestmark = pytest.mark.filterwarnings("ignore:Under this policy, paths that merge")
AGENT = f"{ROOT}/tests/support/reacting_agent.py:ReactingAgent"
BEACH = ("BeachBar-v0", "--game-args", "n_states=6", "horizon=2")


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def figure(text, name):
    return float(re.search(rf"{name} +(\S+)", text)[1])


def drawn(rng):
    return rng.dirichlet(np.ones(6))


@pytest.mark.parametrize("starts", [drawn, np.random.default_rng(0).dirichlet(np.ones(6), 2000).astype(np.float32)])
def test_any_starts_resume_on_a_game_with_another_start(starts, tmp_path):
    game = games.BeachBar(6, 2).with_initial(drawn(np.random.default_rng(1)))
    whole = FictitiousPlay(game, ReactingAgent(), starts=starts).run(2)
    FictitiousPlay(game, ReactingAgent(), starts=starts).run(1, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 2, agent=AGENT, starts=starts if callable(starts) else None), whole)


def test_a_function_of_starts_must_be_given_again_as_it_was(mfg, tmp_path):
    SelfPlay(games.BeachBar(6, 2), ReactingAgent(), drawn).run(0, "run")
    with pytest.raises(InputError, match="--starts"):
        resume_run("run", 1, agent=AGENT)
    with pytest.raises(InputError, match="not the starts"):
        resume_run("run", 1, agent=AGENT, starts=lambda rng: drawn(rng)[::-1])
    (tmp_path / "mine.py").write_text("def draw(rng):\n    return rng.dirichlet([1] * 6)\n")
    assert mfg("resume", "run", "--iterations", 1, "--agent", AGENT, "--starts", "mine.py:draw")[0] == 0
    assert mfg("evaluate", "run", "--agent", AGENT, "--starts", "mine.py:draw")[0] == 0


def test_every_command_reads_a_run_of_self_play(mfg, refused):
    words = ("--solver", "self-play", "--solver-args", "starts=bumps")
    words += ("--agent", "ppo", "--agent-args", "steps=128", "observation=crowd-density")
    status, out, _ = mfg("train", *BEACH, *words, "--iterations", 1, "--out", "run")
    assert (status, "over the test starts (worst" in out, mfg("resume", "run", "--iterations", 2)[0]) == (0, True, 0)
    result, game = load_run("run"), games.BeachBar(6, 2)
    others = [game.with_initial(start) for start in result.test_starts]
    truth = [mfg_envs.exploitability(other, result.tabulate(other)) for other in others]
    out = mfg("evaluate", "run")[1]
    assert figure(out, "mean exploitability") == pytest.approx(np.mean(truth), rel=1e-4)
    assert figure(out, "worst exploitability") == pytest.approx(max(truth), rel=1e-4)
    assert mfg("export", "run")[0] == mfg("plot", "run")[0] == 0
    for file, column, expected in [
        ("scores", "exploitability", truth),
        ("starts", "share", result.test_starts),
        ("policy", "probability", result.tabulate(game)),
    ]:
        found = [float(row[column]) for row in rows_of(f"run/tables/{file}.csv")]
        np.testing.assert_allclose(found, np.ravel(expected), atol=1e-4)
    assert {"starts.png", "flow.png", "policy.png"} <= {file.name for file in Path("run/plots").iterdir()}
    assert "sees the crowd" in refused("train", *BEACH, "--init-from", "run")
    assert "Drop --agent" in refused("evaluate", "run", "--agent", "dqn")
    assert "not the game" in refused("export", "run", "--game", "SIS-v0")


@pytest.mark.filterwarnings("ignore:.*gets no table")
@pytest.mark.parametrize(
    ("game", "said"),
    [
        (("Charging-v0", "horizon=11", "capacity=2"), "sampled bounds"),
        (("PredatorPrey-v0", "side=2", "horizon=1"), "worst"),
    ],
)
def test_runs_with_only_bounds_or_with_populations(mfg, blank_pictures, game, said):
    words = ("--solver-args", "starts=bumps", "--agent", AGENT, "--iterations", 1, "--seed", 4, "--out", "run")
    status, out, _ = mfg("train", game[0], "--game-args", *game[1:], *words)
    assert (status, said in out, "merged" in out) == (0, True, False)
    assert [mfg(command, "run")[0] for command in ("evaluate", "export", "plot")] == [0, 0, 0]


def test_evaluate_gives_the_figure_on_the_tree_or_bounds(mfg):
    for horizon in (4, 16):
        words = ("--game-args", f"horizon={horizon}", "capacity=4", "--iterations", 3, "--out", horizon)
        assert "under the true common noise after" in mfg("train", "Charging-v0", *words)[1]
    small, large = (mfg("evaluate", run, "--skip", "sampled", "true-flow")[1] for run in ("4", "16"))
    assert figure(small, "out\n  exploitability") == pytest.approx(on_the_tree(load_run("4").policy), rel=1e-5)
    assert "exact: both bounds" in small
    assert figure(large, "lower bound on exploitability") < figure(large, "upper bound on exploitability")
    assert "bound on" not in mfg("evaluate", "16", "--skip", "sampled", "true-flow", "bounds")[1]


def on_the_tree(policy):
    merged, tree = (games.Charging(4, 4, recombine=recombine) for recombine in (True, False))
    node = np.zeros(tree.scenarios.n_nodes, dtype=int)
    for parent in range(len(node)):
        for own, other in zip(
            tree.scenarios.edges_from(parent), merged.scenarios.edges_from(node[parent]), strict=True
        ):
            node[tree.scenarios.child[own]] = merged.scenarios.child[other]
    return mfg_envs.exploitability(tree, policy[node])


def test_evaluate_bounds_the_gain_of_one_deviator(mfg):
    mfg("solve", "LeftRight-v0", "--out", "run")
    words = ("evaluate", "run", "--players", 4, "--skip", "sampled", "true-flow")
    assert figure(mfg(*words)[1], "its gain\n  4") == pytest.approx(1 / 12, abs=0.01)
    assert "deviator" not in mfg(*words, "deviator")[1]


def test_a_deviator_meets_probabilities_that_masks_have_rounded_above_one():
    game, rng = games.Charging(2, 2), np.random.default_rng(0)
    gain = deviator_gain(game, lambda seen: rng.dirichlet(np.ones(3), len(seen)), 5, games=2000)
    assert gain > gain.margin


def test_a_sweep_has_the_test_starts_and_the_true_noise(mfg):
    Path("study.toml").write_text(f"""
        seeds = [0]
        iterations = 1
        games = [{{name = "Charging-v0", args = {{horizon = 4, capacity = 4}}}}]
        agents = [
            "exact",
            {{name = '{AGENT}', label = "network", solver = "self-play", solver_args = {{starts = "bumps"}}}},
        ]
    """)
    status, out, _ = mfg("sweep", "study.toml", "--out", "out", "--workers", 1)
    assert (status, out.count("(merged graph)"), out.count("(exact)"), out.count("(test starts)")) == (0, 1, 1, 1)
    board = {row["agent"]: row for row in rows_of("out/leaderboard.csv")}
    runs = {row["agent"]: load_run(Path("out", row["run"])) for row in rows_of("out/results.csv")}
    assert float(board["exact"]["true_noise_lower"]) == pytest.approx(on_the_tree(runs["exact"].policy))
    scores, row = runs["network"].test_scores, board["network"]
    assert [float(row["median"]), float(row["exploitability_worst"])] == pytest.approx([scores.mean(), scores.max()])
    assert row["flow_distance"] == row["true_noise_lower"] == ""


def test_the_exact_tools_say_how_to_get_a_table_from_a_result():
    game = games.BeachBar(6, 2)
    result = SelfPlay(game, ReactingAgent(), "bumps").run(0)
    for tool in (mfg_envs.exploitability, mfg_envs.population_flow):
        for policy in (result, result.policy):
            with pytest.raises(InputError, match=r"result\.tabulate\(game\)"):
                tool(game, policy)
        with pytest.raises(InputError, match=r"Give result\.policy"):
            tool(game, FictitiousPlay(game).run(0))
