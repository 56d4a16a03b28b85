import numpy as np
import pytest
from helpers import WindyRing, by_hand, constant_game, game_of, striped
from hypothesis import given
from hypothesis import strategies as st

import mfg_envs
from mfg_envs import Game, ScenarioGraph, Transition, exploitability, population_flow, q_values, uniform_policy
from mfg_envs.finite.tools import freeze
from mfg_envs.games import SIS, BeachBar, CustomGame, LinearQuadratic, RandomGame, SISOutbreak


def stay(states, actions):
    return np.repeat(np.eye(states)[:, None], actions, axis=1)


@given(st.integers(2, 6), st.integers(0, 4), st.booleans(), st.floats(0, 1), st.integers(0, 99))
def test_crowd_and_shock_in_transitions_against_a_dense_solver(size, horizon, sticky, discount, seed):
    game = WindyRing(size, horizon, sticky=sticky, discount=discount)
    policy = np.random.default_rng(seed).dirichlet([1, 1], game.shape[:2])
    flow, earned, gain = by_hand(game, policy)
    np.testing.assert_allclose(population_flow(game, policy), flow, atol=1e-12)
    assert mfg_envs.expected_return(game, policy, flow) == pytest.approx(earned, abs=1e-10)
    assert exploitability(game, policy) == pytest.approx(gain, abs=1e-10)


@given(st.integers(1, 8), st.integers(1, 4), st.floats(0, 0.95), st.integers(0, 99))
def test_policy_iteration_against_value_iteration(states, actions, discount, seed):
    game = RandomGame(states, actions, None, discount=discount, seed=seed)
    odds, policy = game.transition(0, None, game.initial).to_dense(), striped(game)
    flow = population_flow(game, policy)
    chain = np.einsum("xa,xay->xy", policy[0], odds)
    occupancy = (1 - discount) * game.initial @ np.linalg.inv(np.eye(states) - discount * chain)
    np.testing.assert_allclose(flow[0], occupancy, atol=1e-12)
    q = reward = game.reward(np.array([0]), flow)[0]
    for _ in range(600):
        q = reward + discount * odds @ q.max(axis=1)
    np.testing.assert_allclose(q_values(game, flow)[0], q, atol=1e-7)


def test_a_merged_node_holds_the_mixture_of_the_tree():
    tree, lattice = (WindyRing(merge=merge, sticky=False) for merge in (False, True))
    in_tree, merged = (population_flow(game, striped(game)) for game in (tree, lattice))
    totals = np.array([sum(past) for past in tree.scenarios.summary])
    for node, (time, total) in enumerate(zip(lattice.scenarios.time, lattice.scenarios.summary, strict=True)):
        weights = tree.scenarios.probability * (tree.scenarios.time == time) * (totals == total)
        assert lattice.scenarios.probability[node] == pytest.approx(weights.sum())
        np.testing.assert_allclose(merged[node], weights @ in_tree / weights.sum(), atol=1e-12)


def test_ring():
    game = BeachBar(n_states=10, bar=0, horizon=0)
    reward = q_values(game, np.full((1, 10), 0.1))[0]
    assert reward[1, 1] == pytest.approx(reward[9, 1])
    assert (reward[:, 1].argmax(), reward[:, 1].argmin()) == (0, 5)
    np.testing.assert_allclose(reward[:, [1]] - reward[:, [0, 2]], 0.1)


def test_start_weights():
    game = CustomGame([0.6, 0.4], 0, lambda time, density: [[0, 4], [0, 0]], stay(2, 2))
    assert exploitability(game, uniform_policy(game)) == pytest.approx(1.2)


@pytest.mark.parametrize(("discount", "expected"), [(1, 3), (0.9, 2.71), (0, 1)])
def test_last_reward(discount, expected):
    game = constant_game(2, discount)
    assert mfg_envs.expected_return(game, uniform_policy(game), np.ones((3, 1))) == pytest.approx(expected)


def test_step_k_pays_by_time_k_and_flow_row_k():
    game = CustomGame([1, 0], 2, lambda time, density: 10 * time + density, stay(2, 1))
    flow, expected = [[0.1, 0.9], [0.2, 0.8], [0.3, 0.7]], [0.1, 10.2, 20.3]
    np.testing.assert_allclose(q_values(game, flow)[:, 0, 0], np.cumsum(expected[::-1])[::-1])
    env, envs, live = mfg_envs.make_env(game, flow), mfg_envs.make_vec_env(game, flow), mfg_envs.parallel_env(game, 1)
    for each in (env, envs, live):
        each.reset(seed=0)
    assert [env.step(0)[1] for _ in range(3)] == pytest.approx(expected)
    assert [envs.step([0])[1][0] for _ in range(3)] == pytest.approx(expected)
    assert [live.step({"player_0": 0})[1]["player_0"] for _ in range(3)] == [1, 11, 21]


def test_a_one_dimensional_reward_is_per_state():
    game = CustomGame([0.25, 0.75], 0, lambda time, density: -density, stay(2, 2))
    np.testing.assert_array_equal(q_values(game, [[0.25, 0.75]])[0], [[-0.25, -0.25], [-0.75, -0.75]])


@pytest.mark.parametrize("settings", [{"attraction": 5e5, "aversion": 1e5, "discount": 0.9}, {"discount": 0.999999}])
def test_large_values_keep_the_response_symmetric(settings):
    game = BeachBar(horizon=None, **settings)
    response = mfg_envs.best_response(game, population_flow(game, uniform_policy(game)))[0]
    np.testing.assert_array_equal(response, response[-np.arange(100), ::-1])
    assert response[40, 2] == 1
    np.testing.assert_array_equal(response[0], [0.5, 0, 0.5])


def test_nodes_come_in_their_parents_order():
    graph = BeachBar(horizon=2, closing_steps=(1, 2), closing_probability=0.25).scenarios
    assert list(map(str, graph.summary)) == ["open", "open", "closed at 1", "open", "closed at 2", "closed at 1"]
    np.testing.assert_allclose(graph.probability, [1, 0.75, 0.25, 0.5625, 0.1875, 0.25])


@pytest.mark.parametrize("chance", [0, 1])
def test_an_impossible_edge_is_left_out(chance):
    assert BeachBar(closing_steps=(3,), closing_probability=chance).scenarios.n_nodes == 16


def test_a_path_too_unlikely_for_a_float_still_has_a_flow():
    game = BeachBar(n_states=4, horizon=45, closing_steps=range(1, 46), closing_probability=1 - 1e-9)
    assert game.scenarios.probability.min() == 0
    np.testing.assert_allclose(population_flow(game, uniform_policy(game)), 0.25)


@pytest.mark.parametrize("settings", [{}, {"dt": 0.37, "reversion": 0.6, "rho": -0.4}, {"sigma": 9.0, "rho": 0.9}])
def test_linear_quadratic_moves_against_scipy(settings):
    from scipy.stats import truncnorm

    game = LinearQuadratic(half_width=8, max_action=5, horizon=1, centres=(3,), **settings)
    dt, pull, rho, sigma = ({"dt": 0.1, "reversion": 1, "rho": 0, "sigma": 3} | settings).values()
    x, mean = game.positions[:, None], game.initial @ game.positions
    centre = x + (pull * (mean - x) + game.actions) * dt + sigma * np.sqrt(dt) * rho
    borders = np.r_[-np.inf, game.positions[1:] - 0.5, np.inf]
    upto = truncnorm.cdf((borders - centre[:, :, None]) / (sigma * np.sqrt(dt * (1 - rho**2))), -3, 3)
    np.testing.assert_allclose(game.transition(0, 1, game.initial).to_dense(), np.diff(upto), atol=1e-11)


def test_without_private_noise_an_exact_half_splits_evenly():
    game = LinearQuadratic(half_width=2, max_action=6, sigma=0, centres=(0,), horizon=1)
    from_zero = game.transition(0, None, game.initial).to_dense()[2]
    np.testing.assert_allclose(
        from_zero[[6 + 4, 6 + 5, 6 + 6, 6 - 5], 1:4], [[0, 1, 0], [0, 0.5, 0.5], [0, 0, 1], [0.5, 0.5, 0]]
    )


@pytest.mark.parametrize(("chance", "rate"), [(0, 0.4), (1, 0.9)])
def test_a_certain_outbreak_is_plain_sis(chance, rate):
    game, plain = SISOutbreak(outbreak_probability=chance), SIS(20, 0.2, rate)
    assert exploitability(game, striped(game)) == pytest.approx(exploitability(plain, striped(plain)))


def test_a_random_game_depends_on_its_seed_alone():
    first, again, other = (exploitability(game := RandomGame(seed=seed), striped(game)) for seed in (0, 0, 1))
    assert first == again != other


def test_populations_are_weighted_by_mass():
    class Pair(Game):
        def __init__(self):
            super().__init__([0.25, 0.75], 2, ScenarioGraph.chain(0), populations=("few", "many"))

        def reward(self, nodes, flow):
            return np.array([[[0, 8], [0, 2]]])

        def transition(self, node, shock, density):
            return stay(2, 2)

    assert mfg_envs.exploitability_by_population(Pair(), uniform_policy(Pair())) == {"few": 4, "many": 1}
    assert exploitability(Pair(), uniform_policy(Pair())) == 1.75


def test_tables_may_differ_in_form_from_edge_to_edge():
    forms = [
        Transition([[0], [0]], [[1]], [1.0]),
        [[[0.5, 0.5]], [[0.25, 0.75]]],
        Transition([[1], [0]], [[0], [1]], [1.0]),
    ]
    game = CustomGame([1, 0], 3, lambda time, density: 0, lambda time, density: forms[time])
    np.testing.assert_allclose(
        population_flow(game, uniform_policy(game)), [[1, 0], [0, 1], [0.25, 0.75], [0.75, 0.25]]
    )


def test_afterstates_keep_the_tables_small():
    for id, rows in (("Maze-v0", 10_000), ("LinearQuadratic-v0", 975)):
        assert freeze(game_of(id), None).dynamics.successors.shape[1] == rows
