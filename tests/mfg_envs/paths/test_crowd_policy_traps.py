"""Input to the tools for policies that see the crowd, on which a figure could be wrong in silence."""

from functools import cached_property

import numpy as np
import pytest

import mfg_agents
import mfg_envs
from mfg_envs import Game, ScenarioGraph, games
from mfg_envs.errors import InputError
from mfg_envs.paths.starts import Starts


class Homesick(Game):
    """Every rule reads the start: action 1 leads home, home pays 1, and nobody at home may take action 1."""

    def __init__(self, initial):
        super().__init__(initial, 2, ScenarioGraph.chain(2))

    @cached_property
    def home(self):
        return int(self.initial.argmax())

    def reward(self, nodes, flow):
        return np.tile(np.eye(3)[self.home], (len(nodes), 1))

    def transition(self, node, shock, density):
        return np.stack([np.eye(3), np.eye(3)[[self.initial.argmax()] * 3]], axis=1)

    def action_mask(self):
        return np.column_stack([np.ones(3, dtype=bool), np.arange(3) != self.initial.argmax()])[None]


def test_with_initial_keeps_nothing_that_was_worked_out_from_the_old_start():
    stay = np.tile([1.0, 0.0], (3, 3, 1))
    game = Homesick([0.8, 0.1, 0.1])
    # Those away from home would gain 1 at each of the two later times.
    assert mfg_envs.exploitability(game, stay) == pytest.approx(2 * 0.2)
    assert mfg_envs.exploitability(game.with_initial([0.1, 0.3, 0.6]), stay) == pytest.approx(2 * 0.4)
    assert mfg_envs.exploitability(game, stay) == pytest.approx(2 * 0.2)


def test_a_function_may_return_each_start_in_the_same_array():
    start = np.empty(4)

    def refilled(rng):
        start[:] = rng.dirichlet(np.ones(4))
        return start

    game = games.BeachBar(4, 2)
    expected = Starts(game, lambda rng: rng.dirichlet(np.ones(4))).for_tests()
    np.testing.assert_array_equal(Starts(game, refilled).for_tests(), expected)


@pytest.mark.parametrize("starts", [[], np.empty((0, 4))])
def test_no_starts_are_refused(starts):
    game = games.BeachBar(4, 2)
    with pytest.raises(InputError, match="at least one"):
        mfg_envs.make_crowd_env(game, mfg_envs.uniform_policy(game), starts)


@pytest.mark.parametrize("tool", [mfg_envs.exploitability_bounds, mfg_envs.make_crowd_env])
def test_a_function_that_draws_its_actions_is_refused(tool):
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="draws its actions"):
        tool(games.LeftRight(), lambda observations: rng.integers(2, size=len(observations)))


def test_a_result_refuses_an_observation_that_is_not_finite():
    pytest.importorskip("torch")
    game = games.BeachBar(4, 2)
    result = mfg_agents.SelfPlay(game, mfg_agents.SB3Agent("PPO", steps=256), [game.initial]).run(0)
    observation, _ = mfg_envs.make_crowd_env(game, result).reset(seed=0)
    observation[-1] = np.nan
    with pytest.raises(InputError, match="finite"):
        result.predict(observation)


def test_a_function_for_starts_must_take_the_generator():
    game = mfg_envs.games.BeachBar(n_states=4, horizon=1)
    with pytest.raises(mfg_envs.InputError, match="one argument"):
        mfg_envs.make_crowd_env(game, mfg_envs.uniform_policy(game), starts=lambda: game.initial)
