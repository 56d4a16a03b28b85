"""Neither the unit of the rewards nor a huge penalty changes a response."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfg_agents
from mfg_envs import InputError, best_response, check_game, exploitability, population_flow, uniform_policy
from mfg_envs.games import BeachBar, CustomGame, RandomGame

TIMES = st.sampled_from([(0, 1.0), (4, 1.0), (4, 0.5), (None, 0.5), (None, 0.99)])
GAMES = st.one_of(
    st.builds(
        lambda n, seed, time: RandomGame(n, 3, time[0], discount=time[1], seed=seed),
        st.integers(1, 8),
        st.integers(0, 99),
        TIMES,
    ),
    st.builds(lambda n, time: BeachBar(n, time[0], discount=time[1]), st.integers(3, 10), TIMES),
)


def variant(game, scale=1.0, penalty=None):
    """`game` with its rewards scaled, and with one more action if there is a penalty."""
    moves = game.transition(0, None, game.initial).to_dense()

    def reward(time, density):
        table = scale * game.reward(np.array([time]), density[None])[0]
        return table if penalty is None else np.column_stack([table, np.full(len(table), penalty)])

    moves = moves if penalty is None else np.concatenate([moves, moves[:, :1]], axis=1)
    return CustomGame(game.initial, game.horizon, reward, moves, game.discount)


def one_state(rewards, horizon=0, discount=1.0):
    return CustomGame([1], horizon, lambda time, density: [rewards], np.ones((1, len(rewards), 1)), discount)


def roads(horizon, discount, penalty):
    moves = np.zeros((3, 3, 3))
    moves[:, 0, 1] = moves[:, 1, 2] = moves[:, 2, 0] = 1
    return CustomGame(
        [1, 0, 0], horizon, lambda _, density: np.add.outer(-density * [0, 1, 2], [0, 0, penalty]), moves, discount
    )


@given(GAMES, st.floats(-10, 10), st.floats(3, 200))
def test_scaling_or_a_penalised_action_changes_no_response(game, exponent, penalty_exponent):
    flow, scale = population_flow(game, uniform_policy(game)), 10**exponent
    response = best_response(game, flow)
    gain = exploitability(game, response)
    scaled, penalised = variant(game, scale), variant(game, scale, -scale * 10**penalty_exponent)
    padded = np.pad(response, [(0, 0), (0, 0), (0, 1)])
    np.testing.assert_array_equal(best_response(scaled, flow), response)
    np.testing.assert_array_equal(best_response(penalised, flow), padded)
    for found in (exploitability(scaled, response), exploitability(penalised, padded)):
        assert found >= 0
        assert found / scale == pytest.approx(gain, abs=1e-9)


@pytest.mark.parametrize(("horizon", "discount"), [(0, 1), (3, 1), (None, 0.9)])
def test_a_penalty_makes_no_tie(horizon, discount):
    game = one_state([1, 0.95, -1e12], horizon, discount)
    assert best_response(game, np.ones(game.shape[:2]))[0, 0].tolist() == [1, 0, 0]


@pytest.mark.parametrize(("horizon", "discount"), [(1, 1), (None, 0.9)])
def test_two_roads_with_a_forbidden_third(horizon, discount):
    game = roads(horizon, discount, -1e15)
    response = best_response(game, np.tile([0.1, 0.59, 0.31], (game.shape[0], 1)))
    assert response[0, 0].tolist() == [1, 0, 0]
    assert 0 <= exploitability(game, np.broadcast_to([2 / 3, 1 / 3, 0], game.shape)) < 1e-12
    result = mfg_agents.FictitiousPlay(game).run(300)
    assert result.policy[0, 0, 0] == pytest.approx(2 / 3, abs=0.01)
    assert result.exploitability.min() >= 0


def test_rewards_that_cancel_still_tie():
    moves = np.zeros((3, 2, 3))
    moves[:, 0, 1] = moves[:, 1, 2] = 1
    game = CustomGame([1, 0, 0], 1, lambda time, density: [-0.3, 0.1 + 0.2, 0.3], moves)
    assert best_response(game, np.full((2, 3), 1 / 3))[0, 0].tolist() == [0.5, 0.5]


def test_a_cost_that_nobody_can_avoid_hides_no_gain():
    game = CustomGame([1], 1, lambda time, density: [[1, 0.99]] if time else [[-1e15, -1e15]], np.ones((1, 2, 1)))
    assert exploitability(game, uniform_policy(game)) == pytest.approx(0.005)


def test_the_lowest_float_works_or_is_named():
    rewards = [1, np.finfo(float).min]
    assert best_response(one_state(rewards), [[1]]).tolist() == [[[1, 0]]]
    for game in (one_state(rewards, 3), one_state(rewards, None, 0.9)):
        with pytest.raises(InputError, match=r"sums overflow; got -1.8e\+308 at node 0, state 0, action 1"):
            exploitability(game, uniform_policy(game))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("penalty", [None, -1e15])
def test_the_checker_does_not_depend_on_the_unit(scale, penalty):
    with warnings.catch_warnings(action="ignore"):
        averse, herding = (
            check_game(variant(BeachBar(5, 2, aversion=c), scale, penalty and penalty * scale)) for c in (1, -1)
        )
    assert averse == []
    assert "not monotone" in herding[0]
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="must not be random"):
        check_game(CustomGame([1], 1, lambda time, density: scale * rng.random(1), np.ones((1, 1, 1))))
