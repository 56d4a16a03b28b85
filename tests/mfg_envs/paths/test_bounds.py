"""Bounds on exploitability under the true common noise, against the exact figure on the tree."""

import numpy as np
import pytest
from helpers import WindyRing, striped
from hypothesis import given, settings
from hypothesis import strategies as st

from mfg_agents import solve
from mfg_envs import (
    Game,
    ScenarioGraph,
    expected_return,
    exploitability,
    exploitability_bounds,
    population_flow,
    uniform_policy,
)
from mfg_envs.games import Charging
from mfg_envs.paths.bounds import fitted_values, sampled_gains
from mfg_envs.paths.policies import as_crowd_policy
from mfg_envs.score import Score

pytestmark = pytest.mark.filterwarnings("ignore:Under this policy, paths that merge")


class Stormy(Game):
    """Random rules with masks, two populations and a crowd of actions. Transitions read the shock and the crowd."""

    def __init__(self, seed, merge):
        rng = np.random.default_rng(seed)
        chances = rng.dirichlet([2, 2], 2)
        self._pay, self._felt, self._moves = (
            rng.normal(size=(2, 4, 3)),
            rng.normal(size=(4, 3, 4, 3)),
            rng.normal(size=(2, 4, 3, 2)),
        )
        self._legal = (rng.random((4, 3)) < 0.7) | (np.arange(3) == 0)

        def branches(time, past):
            return [(chances[past[-1], new], new, (new,) if merge else (*past, new)) for new in (0, 1)]

        graph = ScenarioGraph.grow(4, (0,), branches)
        super().__init__(
            rng.dirichlet([3] * 4), 3, graph, 0.9, crowd_in_transitions=True, populations=("a", "b"), crowd_actions=True
        )

    def action_mask(self):
        return self._legal

    def reward(self, nodes, flow):
        weather = [self.scenarios.summary[node][-1] for node in nodes]
        return self._pay[weather] + np.tensordot(flow, self._felt)

    def transition(self, node, shock, density):
        weights = np.exp(self._moves[shock] * (1 + 3 * density[0].sum()))
        return np.tile(weights / weights.sum(axis=2, keepdims=True), 2) * np.kron(np.eye(2), np.ones((2, 2)))[:, None]


def legal_stripes(game):
    weights = striped(game) * game.action_mask()
    return weights / weights.sum(axis=2, keepdims=True)


@settings(max_examples=4, deadline=None)
@given(seed=st.integers(0, 10**6), merge=st.booleans())
def test_the_bounds_enclose_the_exact_figure_however_poor_the_fit(seed, merge):
    game, tree, rng = Stormy(seed, merge), Stormy(seed, False), np.random.default_rng(seed)
    exact = exploitability(tree, legal_stripes(tree))
    earned = expected_return(tree, legal_stripes(tree), population_flow(tree, legal_stripes(tree)))
    played = as_crowd_policy(game, legal_stripes(game))
    values, widths = fitted_values(game, played, game.initial, 32, rng), []
    for noise in (0, 3):
        values.weights += noise * rng.normal(size=values.weights.shape)
        own, lower, upper = map(Score.of, sampled_gains(game, played, game.initial, values, 200, rng).T)
        slack = 1e-9 if noise or not merge else 2e-3 * exact  # So good a fit leaves its errors on rare paths.
        assert lower - 6 * lower.standard_error - slack < exact < upper + 6 * upper.standard_error + slack
        assert own == pytest.approx(earned, abs=6 * own.standard_error + slack)
        widths.append(upper - lower)
    assert widths[0] < 0.05 * exact < widths[1]


@pytest.mark.parametrize("sticky", [True, False])
def test_a_table_on_a_merged_graph_is_scored_on_the_tree(sticky):
    merged, tree = (WindyRing(merge=merge, sticky=sticky, discount=0.9) for merge in (True, False))
    expected = (exploitability(tree, striped(tree)),) * 2
    assert exploitability_bounds(merged, striped(merged)) == pytest.approx(expected)
    assert exploitability_bounds(merged, striped(merged), 200, exact=False) == pytest.approx(expected, rel=0.02)


def test_on_charging_both_bounds_are_near_the_truth_that_the_merged_graph_hides():
    game = Charging(horizon=10, capacity=8)
    assert exploitability_bounds(game, uniform_policy(game)).lower == pytest.approx(5.752301271149255, rel=1e-8)
    result = solve(game, 1e-5, sees_crowd=False)
    truth, _ = exploitability_bounds(game, result.policy)
    assert (result.exploitability[-1] < 1e-4, truth) == (True, pytest.approx(0.6, abs=0.06))
    assert exploitability_bounds(game, result, paths=4000, exact=False) == pytest.approx((truth, truth), rel=0.15)
