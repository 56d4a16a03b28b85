"""Our vector environment restarts as Gymnasium's own does, and what takes one is right in every mode."""

import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import TimeLimit
from helpers import EXAMPLES

from mfg_agents import FictitiousPlay, MonteCarloDensity, as_sb3_vec_env, tabulate
from mfg_agents.recipes.user_code import load_source
from mfg_envs import InputError, RewardStatistics, centre_rewards, make_env, make_game, make_vec_env

GAME = make_game("LeftRight-v0")  # It leaves nothing to chance.
every_mode = pytest.mark.parametrize("mode", AutoresetMode)


def play(envs, steps=12):
    """All that `envs` returns, with its episodes out of step with each other."""
    rng, results = np.random.default_rng(0), [envs.reset(seed=0)]
    for step in range(steps):
        *arrays, info = envs.step(rng.integers(2, size=3))
        results.append([*arrays, {key: list(x) if key == "final_obs" else x for key, x in info.items()}])
        mask = (arrays[2] | arrays[3]) & (envs.metadata["autoreset_mode"] == AutoresetMode.DISABLED)
        mask[0] |= step == 0
        if mask.any():
            results.append(envs.reset(options={"reset_mask": mask}))
    return results


@every_mode
@pytest.mark.parametrize("limit", [1, 2, 5])
def test_each_mode_matches_sync_vector_env(mode, limit):
    theirs = SyncVectorEnv([lambda: TimeLimit(make_env(GAME), limit)] * 3, autoreset_mode=mode)
    ours = make_vec_env(GAME, num_envs=3, autoreset_mode=mode, max_episode_steps=limit)
    np.testing.assert_equal(play(ours), play(theirs))
    assert ours.steps_taken == sum(env.unwrapped.steps_taken for env in theirs.envs)


@every_mode
def test_centring_sees_each_transition_once_at_its_node(mode):
    envs, statistics = make_vec_env(GAME, num_envs=3, autoreset_mode=mode), RewardStatistics()
    play(centre_rewards(envs, statistics))
    assert statistics.count.sum() == envs.steps_taken
    assert statistics.mean[0] == 0
    assert -1 < statistics.mean[1] < -0.5


@every_mode
def test_tabulate_tries_out_an_unknown_wrapper(mode):
    class Unknown(VectorWrapper):
        pass

    policy = tabulate(Unknown(make_vec_env(GAME, num_envs=3, autoreset_mode=mode)), lambda batch: batch[:, 0])
    np.testing.assert_array_equal(policy[:, 0], np.eye(2))


@every_mode
def test_stable_baselines_gets_whole_episodes_or_a_refusal(mode):
    envs = make_vec_env(GAME, autoreset_mode=mode)
    if mode == AutoresetMode.SAME_STEP:
        with pytest.raises(InputError, match="NextStep"):
            as_sb3_vec_env(envs)
    else:
        envs = as_sb3_vec_env(envs)
        envs.reset()
        assert [envs.step(np.array([1]))[1][0] for _ in range(4)] == [0, -1, 0, -1]


class Asking:
    def __init__(self, num_envs, autoreset_mode):
        self.num_envs, self.autoreset_mode = num_envs, autoreset_mode

    def best_response(self, env, seed):
        self.ends = [result[2][1] for result in play(centre_rewards(env), 4) if len(result) == 5]
        return tabulate(env, lambda batch: np.zeros(len(batch)))


@every_mode
@pytest.mark.parametrize("world", [GAME, lambda: load_source(f"{EXAMPLES}/beach_simulator.py:BeachSimulator")(4, 1)])
def test_an_agent_asks_for_a_mode(mode, world):
    FictitiousPlay(world, agent := Asking(3, mode.value), density=MonteCarloDensity(20)).run(1)
    assert agent.ends == [False, True, False, mode != AutoresetMode.NEXT_STEP]


@pytest.mark.parametrize(("agent", "remedy"), [(Asking(None, "SameStep"), "num_envs"), (Asking(3, "Soon"), "SameStep")])
def test_a_mode_that_cannot_be_had_is_refused(agent, remedy):
    with pytest.raises(InputError, match=remedy):
        FictitiousPlay(GAME, agent).run(1)
