"""Each way of solving a game with no horizon, against dense algebra and closed forms."""

import numpy as np
import pytest

from mfg_envs import Transition, best_response, population_flow, q_values, uniform_policy
from mfg_envs.games import BeachBar, CustomGame, RandomGame


@pytest.mark.parametrize("discount", [0, 0.9, 0.999, 0.999999])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (BeachBar, {"n_states": 60}),
        (BeachBar, {"n_states": 420}),
        (RandomGame, {"n_states": 420}),
        (RandomGame, {"n_states": 420, "branching": 1}),
    ],
)
def test_flows_and_optimal_values_solve_their_equations(kind, settings, discount):
    game = kind(horizon=None, discount=discount, **settings)
    moves = game.transition(0, None, game.initial).to_dense()
    crowd = population_flow(game, uniform_policy(game))
    policy, reward = best_response(game, crowd), game.reward(np.array([0]), crowd)[0]
    system = np.eye(game.n_states) - discount * np.einsum("xa,xay->xy", policy[0], moves)
    accuracy = 1e-13 / (1 - discount)
    occupancy = (1 - discount) * np.linalg.solve(system.T, game.initial)
    np.testing.assert_allclose(population_flow(game, policy)[0], occupancy, rtol=accuracy, atol=1e-14)
    values = np.linalg.solve(system, (policy[0] * reward).sum(axis=1))
    q = q_values(game, crowd)[0]
    np.testing.assert_allclose(q.max(axis=1), values, rtol=accuracy)
    np.testing.assert_allclose(q, reward + discount * moves @ q.max(axis=1), rtol=1e-13)


@pytest.mark.parametrize("size", [30, 500])
def test_a_ruinous_state_does_not_blur_those_that_cannot_reach_it(size):
    successors = np.random.default_rng(0).integers(1, size, size=(size, 3))
    step = Transition(np.arange(size)[:, None], successors, [0.5, 0.25, 0.25])
    reward = np.where(np.arange(size) == 0, -1e40, 1.0)
    game = CustomGame(np.full(size, 1 / size), None, lambda time, density: reward, step, 0.999)
    np.testing.assert_allclose(q_values(game, game.initial[None])[0, 1:], 1 / (1 - 0.999), rtol=1e-12)


@pytest.mark.parametrize("size", [30, 450])
def test_earlier_calls_change_no_bit(size):
    used, fresh = (RandomGame(size, horizon=None, discount=0.99) for _ in range(2))
    q_values(used, population_flow(used, uniform_policy(used)))
    np.testing.assert_array_equal(q_values(used, used.initial[None]), q_values(fresh, fresh.initial[None]))
