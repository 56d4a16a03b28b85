"""Learners on environments whose episodes each have their own crowd."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from gymnasium import wrappers

import mfg_agents
import mfg_envs
from mfg_agents import FictitiousPlay, SB3Agent, SelfPlay
from mfg_envs import InputError, games

pytest.importorskip("stable_baselines3")
EXAMPLES = Path(__file__).parents[3] / "examples"


def beach():
    return games.BeachBar(n_states=8, horizon=3, attraction=2.0)


def charging():
    return games.Charging(horizon=3, capacity=4)


class Calls:
    """An agent that hands its environment to a function, and plays action 0."""

    uses_model = True

    def __init__(self, function, num_envs=None):
        self.function, self.num_envs = function, num_envs

    def best_response(self, env, seed):
        self.function(env)
        return lambda seen: np.zeros(len(seen))


@pytest.mark.parametrize(
    ("solver", "game", "algorithm", "observation"),
    [
        (SelfPlay, beach, "PPO", "features"),
        (FictitiousPlay, beach, "DQN", "crowd-density"),
        (FictitiousPlay, beach, "A2C", "no-crowd"),
        (SelfPlay, charging, "MaskablePPO", "crowd"),
    ],
)
def test_a_resumed_run_has_the_numbers_of_an_unbroken_one(tmp_path, solver, game, algorithm, observation):
    def make():
        return solver(game(), SB3Agent(algorithm, 512, observation=observation), starts="bumps")

    whole = make().run(2)
    make().run(1, tmp_path / "run")
    resumed = mfg_agents.resume_run(tmp_path / "run", 2)
    assert resumed.policy.observation == observation.replace("features", "crowd")
    np.testing.assert_array_equal(resumed.exploitability, whole.exploitability)
    np.testing.assert_equal(resumed.policy.to_tree(), whole.policy.to_tree())
    model = mfg_agents.load_network(tmp_path / "run")
    assert model.observation_space.shape == (resumed.policy.n_inputs,)


def test_a_masked_learner_gives_illegal_actions_no_probability():
    game = charging()
    env = mfg_envs.make_crowd_env(game, mfg_envs.uniform_policy(game), num_envs=4)
    respond = SB3Agent("MaskablePPO", 64, num_envs=4).best_response(env, 0)
    masks = np.array([[True, True, False], [True, False, False]] * 2)
    np.testing.assert_array_equal(respond(env.reset(seed=0)[0], action_masks=masks) > 1e-9, masks)


@pytest.mark.parametrize("name", ["actor_critic.py:ActorCritic", "vector_ppo.py:VectorPPO"])
def test_the_example_agents_learn_with_starts(name):
    import runpy

    file, kind = name.split(":")
    agent = runpy.run_path(str(EXAMPLES / file))[kind](steps=8000)
    result = FictitiousPlay(games.BeachBar(n_states=16, horizon=4, attraction=2.0), agent, starts="bumps").run(2)
    assert result.metrics["relative_exploitability"][-1] < 0.9


def test_tabulate_applies_observation_wrappers_and_refuses_a_memory():
    env = mfg_envs.make_crowd_env(beach(), mfg_envs.uniform_policy(beach()), observation="no-crowd")
    seen = env.reset(seed=0)[0][None]
    negated = wrappers.TransformObservation(env, np.negative, env.observation_space)
    respond = mfg_agents.tabulate(negated, lambda batch: batch)
    np.testing.assert_array_equal(respond(seen), -seen)
    assert respond.observation == "no-crowd"
    with pytest.raises(InputError, match="FrameStackObservation"):
        mfg_agents.tabulate(wrappers.FrameStackObservation(env, 2), lambda batch: batch)


def test_rewards_are_centred_on_each_path_and_afresh_on_new_paths():
    wrapped, worst = [], []

    def sample(env):
        wrapped[:] = wrapped or [mfg_envs.centre_rewards(env)]
        for _ in range(2):
            wrapped[0].reset()
            copies, rewards = env.episodes.copies.copy(), wrapped[0].step(np.ones(env.num_envs, dtype=int))[1]
        worst.append(np.abs(np.bincount(copies, rewards) / np.bincount(copies)).max())

    SelfPlay(beach(), Calls(sample, 32_768), "bumps").run(2)
    assert max(worst) < 0.2


def test_a_factory_makes_counted_environments_on_the_same_paths():
    def compare(env):
        other = pickle.loads(pickle.dumps(mfg_agents.env_factory(env)))()
        np.testing.assert_array_equal(other.reset(seed=3)[0], env.reset(seed=3)[0])
        assert other.step(0)[1] == env.step(0)[1]

    assert SelfPlay(beach(), Calls(compare), "bumps").run(1).metrics["env_steps"][-1] == 2
    env = mfg_envs.make_crowd_env(beach(), mfg_envs.uniform_policy(beach()))
    np.testing.assert_equal(mfg_agents.env_factory(env)().reset(seed=0), env.reset(seed=0))


def test_self_play_stores_the_random_agents_policy(tmp_path):
    game = mfg_envs.make_game("BeachBar-v0", n_states=6, horizon=2)
    mfg_agents.SelfPlay(game, mfg_agents.RandomAgent(), starts="bumps").run(1, out=tmp_path / "run")
    assert np.allclose(mfg_agents.load_run(tmp_path / "run").probabilities(0, game.initial), 1 / game.n_actions)
