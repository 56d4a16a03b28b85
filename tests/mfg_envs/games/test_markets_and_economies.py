"""The charging market and the economy, against the figures of a separate dense solver."""

import numpy as np
import pytest
from helpers import striped

import mfg_envs
from mfg_agents import FictitiousPlay
from mfg_envs import expected_return, exploitability, make_game, population_flow, uniform_policy
from mfg_envs.games import KrusellSmith

TREE = {"horizon": 8, "capacity": 8, "recombine": False}


@pytest.mark.parametrize(
    ("id", "arguments", "nodes", "make_policy", "earned", "gain"),
    [
        ("Charging-v0", {}, 49, uniform_policy, -21.191079432957807, 13.538146348773356),
        ("Charging-v0", {}, 49, striped, -21.22414293888791, 13.574908755569256),
        ("Charging-v0", TREE, 511, uniform_policy, -11.192084044338326, 4.52022552617661),
        ("Charging-v0", TREE, 511, striped, -11.242647953304438, 4.589046833585816),
        ("Aiyagari-v0", {}, 1, uniform_policy, -1011.8262413835988, 1005.9247605169359),
        ("Aiyagari-v0", {}, 1, striped, -979.5147083095507, 973.8123827189262),
    ],
)
def test_fixed_policies(id, arguments, nodes, make_policy, earned, gain):
    game = make_game(id, **arguments)
    policy = make_policy(game)
    assert game.shape[0] == nodes
    assert expected_return(game, policy, population_flow(game, policy)) == pytest.approx(earned, rel=1e-8)
    assert exploitability(game, policy) == pytest.approx(gain, rel=1e-8)


def test_the_first_price():
    game = make_game("Charging-v0", slope=2.0)
    first = game.statistics(np.array([0]), population_flow(game, uniform_policy(game))[:1])
    assert {name: each[0] for name, each in first.items()} == pytest.approx(
        {"price": 3.4, "demand": 1, "mean_charge": 3.5}
    )


def test_a_saving_of_exactly_the_limit_is_legal():
    legal = make_game("Aiyagari-v0", n_wealth=201).action_mask()
    np.testing.assert_array_equal(legal.sum(axis=1)[:201], np.minimum(np.arange(201) + 26, 201))


@pytest.mark.parametrize("thrift", [0, 2])
def test_fictitious_play_finds_the_economys_equilibrium(thrift):
    game = make_game("Aiyagari-v0")
    weights = uniform_policy(game) * np.arange(1, game.n_actions + 1) ** thrift
    result = FictitiousPlay(game, initial_policy=weights / weights.sum(axis=2, keepdims=True)).run(100)
    figures = game.statistics(np.array([0]), result.own_flow)
    assert figures["mean_wealth"][0] == pytest.approx(5.35282, rel=1e-3)
    assert figures["interest_rate"][0] == pytest.approx(0.021847, abs=5e-5)


def test_krusell_smith_on_its_tree():
    game = KrusellSmith(horizon=4, recombine=False)
    for policy, earned, gain in [
        (mfg_envs.uniform_policy(game), -11.139412574329691, 7.837318969866112),
        (striped(game), -11.097781997463638, 7.7966392513974005),
    ]:
        flow = mfg_envs.population_flow(game, policy)
        assert mfg_envs.expected_return(game, policy, flow) == pytest.approx(earned, rel=1e-8)
        assert mfg_envs.exploitability(game, policy) == pytest.approx(gain, rel=1e-8)
