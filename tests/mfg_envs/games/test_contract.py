"""What holds for every registered game."""

import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import IDS, game_of, striped
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test
from pettingzoo.utils import parallel_to_aec
from stable_baselines3.common.env_checker import check_env as check_sb3_env

import mfg_envs
from mfg_agents import MonteCarloDensity
from mfg_agents.estimators.rollouts import sampled_returns

pytestmark = pytest.mark.parametrize("id", IDS)
OBSERVATIONS = pytest.mark.parametrize("observation", ["index", "features"])


@OBSERVATIONS
def test_both_environment_checkers(id, observation):
    env = gymnasium.make(f"mfg_envs:mfg/{id}", observation=observation)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped)
        check_sb3_env(env)
    assert id in env.spec.to_json()


@OBSERVATIONS
@pytest.mark.filterwarnings("ignore::UserWarning:pettingzoo")
def test_pettingzoo(id, observation):
    def make():
        return mfg_envs.parallel_env(game_of(id), 3, observation)

    if game_of(id).horizon is None:
        with pytest.raises(ValueError, match="horizon"):
            make()
    elif id == "SISSymptoms-v0":
        with pytest.raises(ValueError, match="only signals"):
            make()
    else:
        parallel_api_test(make(), num_cycles=110)
        parallel_seed_test(make)
        api_test(parallel_to_aec(make()), num_cycles=110)


def test_check_game_agrees_with_what_the_game_declares(id):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfg_envs.GameWarning)
        findings = mfg_envs.check_game(game_of(id))
    if id in ("Charging-v0", "KrusellSmith-v0"):  # Their merged paths do leave different crowds.
        assert "Paths that merge" in findings.pop()
    assert ["not monotone" in finding for finding in findings] == [True] * (game_of(id).monotone is False)


def test_sampled_returns_agree_with_exact_ones(id):
    game, policy = game_of(id), striped(game_of(id))
    flow = mfg_envs.population_flow(game, policy)
    exact = mfg_envs.expected_return(game, policy, flow)
    for env, episodes in ((mfg_envs.make_env(game, flow), 400), (mfg_envs.make_vec_env(game, flow, 2048), 8192)):
        returns = sampled_returns(env, policy, episodes, seed=1)
        cut = 1e-4 * abs(exact) * (game.horizon is None)
        assert abs(returns.mean() - exact) <= 4 * returns.std() / np.sqrt(episodes) + cut


def test_sampled_densities_agree_with_exact_ones(id):
    game, policy, players = game_of(id), striped(game_of(id)), 20_000
    if game.stationary:  # Each of these players walks for hundreds of steps.
        players = 2_000
    flow = mfg_envs.population_flow(game, policy)
    sampled = MonteCarloDensity(players).estimate(mfg_envs.make_env(game, flow), policy, seed=2)
    # Six standard errors, and a few players more for cells that expect almost none.
    assert (np.abs(sampled - flow) <= 6 * np.sqrt(flow * (1 - flow).clip(0) / players) + 6 / players).all()
    assert not sampled[flow == 0].any()


@OBSERVATIONS
def test_a_vector_of_one_plays_the_single_environments_episode(id, observation):
    env = mfg_envs.make_env(id, observation=observation)
    envs = gymnasium.make_vec(f"mfg/{id}", num_envs=1, observation=observation)
    np.testing.assert_array_equal(env.reset(seed=3)[0], envs.reset(seed=3)[0][0])
    for action in np.random.default_rng(0).integers(env.action_space.n, size=120):
        alone, together = env.step(action), envs.step([action])
        for one, many in zip(alone[:4], together[:4], strict=True):
            np.testing.assert_array_equal(one, many[0])
        assert alone[0] in env.observation_space
        np.testing.assert_array_equal(env.action_masks(), envs.action_masks()[0])
        np.testing.assert_array_equal(alone[4].get("action_mask", 1), env.action_masks())
        np.testing.assert_array_equal(together[4].get("action_mask", 1), envs.action_masks())
        if alone[2] or alone[3]:
            np.testing.assert_array_equal(env.reset()[0], envs.step([action])[0][0])


def test_a_frame_shows_the_crowd_and_the_player(id):
    env = mfg_envs.make_env(game_of(id), render_mode="rgb_array")
    if env.game.n_states == 1:  # Neither has anywhere else to be.
        env.reset()
        assert env.render().dtype == np.uint8
        return
    frames = []
    for state in (0, env.game.n_states - 1):
        env.reset(options={"state": state})
        frames.append(env.render())
    crowded = np.zeros(env.flow.shape)
    crowded[:, 1] = 1 / crowded[0, 1].size
    mfg_envs.set_flow(env, crowded)
    frames.append(env.render())
    assert (frames[0].dtype, frames[0].shape[2]) == (np.uint8, 3)
    assert (frames[0] != frames[1]).any()
    assert (frames[1] != frames[2]).any()
