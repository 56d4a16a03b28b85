"""A user's simulator behind our shell."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from mfg_agents import FictitiousPlay, QLearningAgent
from mfg_envs import InputError
from mfg_envs.envs.making import env_in
from mfg_envs.envs.simulator import Simulator


class Leaky(gymnasium.Env):
    """Nine players in ten leave at each step, by the given one of Gymnasium's two ends."""

    def __init__(self, n_nodes, end):
        self.observation_space, self.action_space = spaces.MultiDiscrete([n_nodes, 2]), spaces.Discrete(2)
        self.last, self.end = n_nodes - 1, end

    def set_flow(self, flow):
        pass

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.node = 0
        return np.array([0, 0]), {"start": self.np_random.random()}

    def step(self, action):
        is_over = self.np_random.random() < 0.9 or self.node == self.last > 0
        self.node = min(self.node + 1, self.last)
        ends = (is_over and self.end == name for name in ("terminated", "truncated"))
        return np.array([self.node, action]), self.np_random.random(), *ends, {"action": int(action)}


@pytest.mark.parametrize(("n_nodes", "end"), [(3, "terminated"), (3, "truncated"), (1, "terminated")])
def test_players_who_leave_are_refused(n_nodes, end):
    with pytest.raises(InputError, match=r"episodes end at node . while others go on"):
        FictitiousPlay(lambda: Leaky(n_nodes, end), QLearningAgent(500), discount=0.9).run(1)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_episodes_that_end_at_different_times_restart_as_in_gymnasiums_own_vector(mode):
    def make():
        return Leaky(1, "truncated")

    ours = env_in(Simulator(make, 0.9), None, num_envs=8, autoreset_mode=mode)
    theirs = SyncVectorEnv([make] * 8, autoreset_mode=mode)
    seeds = np.random.SeedSequence(0).generate_state(8).tolist()
    np.testing.assert_equal(ours.reset(seed=0), theirs.reset(seed=seeds))
    for actions in np.random.default_rng(0).integers(2, size=(10, 8)):
        step, expected = ours.step(actions), theirs.step(actions)
        for info in (step[4], expected[4]):
            info["final_obs"] = list(info.get("final_obs", []))
        np.testing.assert_equal(step, expected)
        if mode is AutoresetMode.DISABLED and step[3].any():
            np.testing.assert_equal(*(envs.reset(options={"reset_mask": step[3]}) for envs in (ours, theirs)))
