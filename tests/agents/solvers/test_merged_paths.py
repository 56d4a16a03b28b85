"""What runs say and do on a game whose graph merges paths of the common noise."""

import warnings

import numpy as np
import pytest

from mfg_agents import (
    FictitiousPlay,
    calibrate,
    find_equilibria,
    load_run,
    price_of_anarchy,
    resume_run,
    social_optimum,
    solve,
)
from mfg_envs import Game, GameWarning, ScenarioGraph, exploitability, uniform_policy
from mfg_envs.games import Charging

pytestmark = pytest.mark.filterwarnings("ignore:Under this policy, paths that merge")


class Weather(Game):
    """A random game with congestion. The weather matters by `pull`, and the merged graph forgets its past."""

    def __init__(self, seed, merge=True, pull=1.0):
        rng = np.random.default_rng(seed)

        def branches(time, past):
            return [(chance, shock, (shock,) if merge else (*past, shock)) for shock, chance in enumerate([0.4, 0.6])]

        super().__init__(rng.dirichlet(np.ones(3)), 2, ScenarioGraph.grow(3, (0,), branches))
        self.own, self.aversion = rng.normal(size=(3, 2)) + pull * rng.normal(size=(2, 3, 2)), rng.uniform(1, 6)
        moves = rng.dirichlet(np.ones(3) / 2, (3, 3, 2))
        self.moves = (1 - pull) * moves[2] + pull * moves[:2]
        self.today = np.array([past[-1] for past in self.scenarios.summary])

    def reward(self, nodes, flow):
        return self.own[self.today[nodes]] - self.aversion * flow[:, :, None]

    def transition(self, node, shock, density):
        return self.moves[shock]


def played_on_the_tree(result, tree):
    graph, merged = tree.scenarios, result.scenarios
    node_of = {(merged.time[node], past[-1]): node for node, past in enumerate(merged.summary)}
    table, flow = np.zeros(tree.shape), np.zeros(tree.shape[:2])
    flow[0] = tree.initial
    for node in range(graph.n_nodes):
        table[node] = result.probabilities(node_of[graph.time[node], graph.summary[node][-1]], flow[node])
        for edge in graph.edges_from(node):
            flow[graph.child[edge]] = np.einsum("x,xa,xay->y", flow[node], table[node], tree.moves[graph.shock[edge]])
    return table


def test_on_random_games_the_true_figure_is_that_of_the_tree_and_decides_convergence():
    outcomes = set()
    for seed in range(13):
        game, tree = (Weather(seed, merge, pull=0.1 ** (seed % 2)) for merge in (True, False))
        with warnings.catch_warnings(action="ignore", category=GameWarning):
            solved, averaged = solve(game), FictitiousPlay(game).run(2)
        for result in (averaged, solved):
            truth = exploitability(tree, played_on_the_tree(result, tree))
            assert result.true_exploitability == pytest.approx((truth, truth), rel=1e-5, abs=1e-9)
        assert not solved.converged or truth <= 1e-3 * exploitability(tree, uniform_policy(tree))
        assert solved.converged is (None if solved.kind == "crowds" else True)
        outcomes.add(solved.converged)
    assert outcomes == {True, None}


def test_solve_goes_on_to_a_policy_that_sees_the_crowd(tmp_path):
    game = Charging(horizon=6, capacity=6)
    result = solve(game, out=tmp_path)
    assert (result.kind, result.converged) == ("crowds", None)
    assert result.true_exploitability.upper < 0.02
    assert load_run(tmp_path).true_exploitability == result.true_exploitability
    assert solve(game, initial_policy=result).true_exploitability.upper < 0.02
    for table in (load_run(tmp_path / "table"), asked := solve(game, sees_crowd=False)):
        assert table.converged is (table is asked)
        assert table.exploitability[-1] < 1e-5
        assert table.true_exploitability == pytest.approx((0.260, 0.260), abs=0.01)


def test_a_table_that_serves_is_the_run(tmp_path):
    result = solve(game := Weather(1, pull=0.01), out=tmp_path)
    for each in (result, load_run(tmp_path), resume_run(tmp_path, game=game)):
        assert (each.kind, each.converged, each.true_exploitability) == ("tables", True, result.true_exploitability)


def test_sampled_bounds_are_stored_with_their_errors(tmp_path):
    result = FictitiousPlay(Charging(horizon=20, capacity=4)).run(3, tmp_path)
    for kept, stored in zip(result.true_exploitability, load_run(tmp_path).true_exploitability, strict=True):
        assert (kept, kept.standard_error, kept.kind) == (stored, stored.standard_error, stored.kind)
        assert kept.standard_error > 0
    assert solve(Charging(2, 3, recombine=False)).true_exploitability is None


@pytest.mark.parametrize(
    "ask",
    [
        lambda game: solve(game, temperature=0.01),
        lambda game: find_equilibria(game)[0],
        lambda game: social_optimum(game, 1e-4, tries=1),
    ],
)
def test_what_cannot_go_on_has_not_converged(ask):
    with pytest.warns(GameWarning, match="It has not converged"):
        result = ask(Charging(horizon=4, capacity=4))
    assert (result.kind, result.converged) == ("tables", False)


def test_a_calibration_and_a_price_of_anarchy_claim_nothing_either():
    def game(slope):
        return Charging(horizon=4, capacity=4, slope=slope)

    price = solve(game(1.0), sees_crowd=False).metrics["price"][-1]
    question = (game, {"slope": (0.9, 1.2)}, {"price": price})
    with pytest.warns(GameWarning, match="It has not converged"):
        assert not calibrate(*question).converged
    assert calibrate(*question, solve_args={"sees_crowd": False}).converged
    with pytest.raises(ValueError, match="tree of all paths"):
        price_of_anarchy(game(1.0))


def test_commands_print_the_true_figure(mfg):
    game = ("Charging-v0", "--game-args", "horizon=6", "capacity=6")
    for name, words in {"a": ["solve"], "b": ["solve", "--merged-game"], "c": ["train", "--iterations", "2"]}.items():
        status, out, _ = mfg(*words, *game, "--out", name)
        figure = load_run(name).true_exploitability.lower
        assert (status, f"exploitability {figure:.4g} under the true common noise after" in out) == (0, True)
    assert [load_run(name).kind for name in "ab"] == ["crowds", "tables"]
