"""`solve(game, sees_crowd=True)`."""

import csv

import numpy as np
import pytest
from helpers import assert_same_numbers

import mfg_envs
from mfg_agents import FictitiousPlay, MomentSolver, RandomAgent, load_run, plot, resume_run, solve
from mfg_envs.games import SIS, BeachBar, Charging
from mfg_scripts.cli import main


@pytest.fixture(scope="module")
def charging(tmp_path_factory):
    game, folder = Charging(horizon=10, capacity=8), tmp_path_factory.mktemp("charging")
    return game, solve(game, sees_crowd=True, out=folder), folder


def test_it_solves_what_the_merged_graph_cannot(charging):
    _, result, _ = charging
    tree = Charging(horizon=10, capacity=8, recombine=False)
    merged_node = {
        key: node for node, key in enumerate(zip(result.scenarios.time, result.scenarios.summary, strict=True))
    }
    # Played by hand on the tree, through `probabilities` alone.
    graph, table, flow = tree.scenarios, np.zeros(tree.shape), np.zeros(tree.shape[:2])
    flow[0], moves = tree.initial, tree.transition(0, None, None).to_dense()
    for node in range(graph.n_nodes):
        table[node] = result.probabilities(merged_node[graph.time[node], graph.summary[node][-1]], flow[node])
        flow[graph.child[graph.edges_from(node)]] = np.einsum("x,xa,xay->y", flow[node], table[node], moves)
    assert mfg_envs.exploitability(tree, table) == pytest.approx(result.exploitability[-1], rel=1e-6)
    assert result.exploitability[-1] < 0.03


def test_its_policy_plays_in_the_environments_and_from_its_folder(charging):
    game, result, folder = charging
    stored, rng = load_run(folder), np.random.default_rng(0)
    envs = mfg_envs.make_crowd_env(game, stored, [game.initial], 3000, "index-density")
    seen, total = envs.reset(seed=0)[0], np.zeros(3000)
    for _ in range(11):
        seen, rewards, *_ = envs.step(stored.predict(seen)[0])
        total += rewards
    assert total.mean() == pytest.approx(result.metrics["return"][-1], abs=5 * total.std() / 3000**0.5)
    crowd = rng.dirichlet(np.ones(9))
    np.testing.assert_array_equal(stored.probabilities(7, crowd), result.probabilities(7, crowd))
    assert stored.path_statistics["price"].shape == (4, 11)
    assert len(plot(stored, "statistics").axes[0].get_lines()) == 4


def test_a_long_run_logs_bounds_and_resumes(tmp_path):
    def solver():
        return MomentSolver(Charging(horizon=17, capacity=4), seed=1)

    solver().run(1, tmp_path)
    result = solver().run(2)
    assert_same_numbers(resume_run(tmp_path, 2), result)
    lower, upper = (result.metrics[f"exploitability_{side}_bound"] for side in ("lower", "upper"))
    assert (lower <= upper + 1e-12).all()
    assert upper[-1] < lower[0] / 4


def test_one_policy_serves_many_starts():
    game = BeachBar(16, 5, attraction=2.0)
    result, table = solve(game, sees_crowd=True, starts="bumps"), solve(game).policy
    blind = [mfg_envs.exploitability(game.with_initial(start), table) for start in result.test_starts]
    assert result.exploitability[-1] < np.mean(blind) / 2


def test_probabilities_of_a_table_and_of_a_stored_network(tmp_path):
    table = solve(SIS(3))
    np.testing.assert_array_equal(table.probabilities(2, [0.5, 0.5]), table.policy[2])
    game = Charging(2, 4, recombine=False)
    network = FictitiousPlay(game, RandomAgent(), starts="bumps").run(1, tmp_path)
    unrolled = network.tabulate(game)
    flow = mfg_envs.population_flow(game, unrolled).sum(axis=2)
    for node in range(game.shape[0]):
        np.testing.assert_allclose(load_run(tmp_path).probabilities(node, flow[node]), unrolled[node], atol=1e-5)


def test_refusals(charging):
    game, result, _ = charging
    for call, message in [
        (lambda: solve(game, starts="bumps"), "sees_crowd=True"),
        (lambda: solve(Charging(4, 8), sees_crowd=True, initial_policy=result), "other nodes"),
        (lambda: solve(game, sees_crowd=True, initial_policy=mfg_envs.uniform_policy(game)), "solved with sees_crowd"),
        (lambda: result.probabilities(21, game.initial), "node must be"),
        (lambda: result.probabilities(0, [0.5, 0.5]), "density must have shape"),
        (lambda: result.predict([[0, 1]]), "index-density"),
    ]:
        with pytest.raises(mfg_envs.InputError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:.*(gets no table|reached its limit)")
def test_the_commands(tmp_path, capsys):
    run = str(tmp_path / "run")
    words = ["Charging-v0", "--game-args", "horizon=17", "capacity=4", "--sees-crowd", "--max-sweeps", "3"]
    assert main(["solve", *words, "--out", run]) == 0
    assert "100%  sampled bounds on exploitability" in capsys.readouterr().out
    assert main(["solve", *words, "--out", f"{run}-on", "--init-from", run]) == 0
    for command in ("evaluate", "export", "plot"):
        assert not main([command, run])
    assert (tmp_path / "run/plots/statistics.png").exists()


@pytest.mark.filterwarnings("ignore:.*reached its limit")
def test_a_sweep_shows_its_scores_in_the_column_for_the_true_noise(tmp_path):
    (tmp_path / "study.toml").write_text(
        'games = [{ name = "Charging-v0", capacity = 3, grid.horizon = [3, 16] }]\n'
        'agents = [{ name = "moments", max_sweeps = 3 }]\nseeds = [0]\niterations = 1\n'
    )
    assert not main(["sweep", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), "--workers", "1"])
    rows = csv.DictReader((tmp_path / "out/leaderboard.csv").read_text().splitlines())
    for row, horizon in zip(rows, (3, 16), strict=True):
        metrics = solve(Charging(horizon, 3), max_sweeps=3, sees_crowd=True).metrics
        upper = metrics.get("exploitability_upper_bound", metrics.get("exploitability"))[-1]
        assert float(row["true_noise_upper"]) == pytest.approx(upper)
        assert float(row["true_noise_lower"]) == pytest.approx(float(row["median"]))
