import gymnasium
import numpy as np
import pytest
from helpers import EXAMPLES, IDS, WindyRing, assert_same_numbers, constant_game, game_of

import mfg_envs
from mfg_agents import DynaAgent, FictitiousPlay, MonteCarloDensity, resume_run
from mfg_agents.recipes.recipe import Recipe
from mfg_envs.games import BeachBar, CustomGame, LinearQuadratic

SMALLER = {"Maze-v0": {"horizon": 3}, "LinearQuadraticCommonNoise-v0": {"horizon": 2}}


class Corridor(gymnasium.Env):
    """At times 0 to 2, each of three places pays 1. Action 1 moves right, and from the last place ends the episode."""

    observation_space, action_space = gymnasium.spaces.MultiDiscrete([3, 3]), gymnasium.spaces.Discrete(2)

    def set_flow(self, flow):
        pass

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.place = (options["node"], options["state"]) if options else (0, 0)
        return np.array([self.time, self.place]), {}

    def step(self, action):
        leaves = action == 1 and self.place == 2
        ends = leaves or self.time == 2
        if not ends:
            self.time, self.place = self.time + 1, self.place + action
        return np.array([self.time, self.place]), 2.5 if leaves else 1.0, ends, False, {}


def trained(env, rounds, steps=None, **settings):
    agent = DynaAgent(steps, **settings)
    for seed in range(rounds):
        policy = agent.best_response(env, seed)
    assert agent.rounds_trained == rounds
    return agent, policy


@pytest.mark.parametrize(
    "game", [WindyRing(merge=True), BeachBar(8, None, discount=0.7), LinearQuadratic(4, 3, 3, centres=[0])]
)
@pytest.mark.parametrize("steps", [17, 1500])
def test_the_compiled_path_learns_the_plain_ones_model(game, steps):
    envs = mfg_envs.make_env(game), mfg_envs.make_env(game)
    compiled, plain = (trained(env, 3, steps, compiled=env is envs[0])[0].state_dict() for env in envs)
    assert [env.steps_taken for env in envs] == [3 * steps] * 2
    assert compiled["values"].any()
    np.testing.assert_equal(compiled, plain)


@pytest.mark.parametrize(("horizon", "expected"), [(0, 1), (2, 2.71), (None, 10)])
def test_values_stop_at_the_horizon_and_not_at_a_cut(horizon, expected):
    env = mfg_envs.make_env(constant_game(horizon, 0.9))
    assert trained(env, 1, 3)[0].values(env)[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("game", [WindyRing(), WindyRing(merge=True), BeachBar(8, None, discount=0.7)])
def test_it_learns_the_optimal_values(game):
    env = mfg_envs.make_env(game)
    agent, _ = trained(env, 1, 5000 * int(np.prod(game.shape)))
    np.testing.assert_allclose(agent.values(env), mfg_envs.q_values(game, env.flow).max(axis=2), atol=0.06)


def test_it_does_not_pool_transitions_that_change_with_time():
    def transition(time, density):
        return np.eye(2)[[[0, 1], [0, 1]] if time % 2 else [[1, 0], [1, 0]]]

    game = CustomGame([1, 0], 6, lambda time, density: [0.0, 1.0], transition)
    env = mfg_envs.make_env(game)
    np.testing.assert_allclose(trained(env, 2, 28)[0].values(env), mfg_envs.q_values(game, env.flow).max(axis=2))


def test_it_forgets_the_transitions_of_an_earlier_crowd():
    game = mfg_envs.make_game("SIS-v0", horizon=3)
    env = mfg_envs.make_env(game, np.tile([0.0, 1.0], (4, 1)))
    agent, _ = trained(env, 4, 40_000)
    env.set_flow(np.tile([1.0, 0.0], (4, 1)))
    for seed in range(4, 7):
        agent.best_response(env, seed)
    # Nobody is left to infect a healthy player. Against the first crowd her value is −1.5.
    assert agent.values(env)[0, 0] == pytest.approx(0, abs=0.02)


def test_a_small_budget_covers_the_table_over_the_rounds():
    game = BeachBar(6, 3, noise=0)
    env = mfg_envs.make_env(game)
    _, policy = trained(env, 1, 1)
    np.testing.assert_array_equal(policy[-1, -1], [0, 0, 1])  # The one action that it has tried.
    np.testing.assert_allclose(policy[:-1], 1 / 3)
    np.testing.assert_allclose(trained(env, 15, 5)[0].values(env), mfg_envs.q_values(game, env.flow).max(axis=2))


@pytest.mark.parametrize("id", IDS)
def test_on_every_game_it_responds_far_better_than_the_uniform_policy(id):
    game = mfg_envs.make_game(id, **SMALLER[id]) if id in SMALLER else game_of(id)
    env = mfg_envs.make_env(game)
    assert env.crowd.gap(trained(env, 3)[1]) < 0.4 * env.crowd.gap(mfg_envs.uniform_policy(game))


@pytest.mark.parametrize(("id", "factor"), [("BeachBar-v0", 1.5), ("BeachBarClosing-v0", 3)])
def test_it_keeps_near_the_exact_agent(id, factor):
    learned, exact = FictitiousPlay(game_of(id), DynaAgent()).run(40), FictitiousPlay(game_of(id)).run(40)
    assert learned.exploitability[-1] <= factor * exact.exploitability[-1]
    assert learned.metrics["env_steps"][1] == {"BeachBar-v0": 9600, "BeachBarClosing-v0": 14_100}[id]


def test_it_learns_a_simulator_whose_episodes_can_end_early():
    env = Corridor()
    agent, policy = trained(env, 1, 36)
    np.testing.assert_allclose(agent.values(env), [[4.5, 4.5, 4.5], [2, 3.5, 3.5], [1, 1, 2.5]])
    np.testing.assert_array_equal(policy[:, 2], [[1, 0], [1, 0], [0, 1]])


def test_it_resumes_on_a_simulator(tmp_path):
    def solver():
        return FictitiousPlay(Corridor, DynaAgent(25), MonteCarloDensity(20))

    solver().run(1, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 2, game=Corridor), solver().run(2))


def test_it_refuses_a_simulator_that_ignores_the_options():
    simulator = f"{EXAMPLES}/beach_simulator.py:BeachSimulator"
    with pytest.raises(mfg_envs.InputError, match=r"asked for \[15, 99\], it started at \[0, "):
        Recipe(simulator, agent="dyna", density_args={"episodes": 10}).build().run(1)


def test_it_refuses_a_simulator_that_takes_no_options():
    class NoOptions(Corridor):
        def reset(self, *, seed=None):
            return super().reset(seed=seed)

    with pytest.raises(mfg_envs.InputError, match=r"needs a reset.*raised TypeError"):
        DynaAgent().best_response(NoOptions(), 0)


def test_it_refuses_nodes_out_of_time_order():
    class Endless(Corridor):
        def step(self, action):
            return np.array([0, 0]), 0.0, False, False, {}

    with pytest.raises(mfg_envs.InputError, match="from node 2 to 0"):
        DynaAgent().best_response(Endless(), 0)
