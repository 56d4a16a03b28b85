"""The game Execution-v0, written as one trader's plain Gymnasium environment and a reward from the crowd."""

import gymnasium
import numpy as np
from gymnasium import spaces

from mfg_envs.games import from_gymnasium

HORIZON, DT = 20, 0.25


class Trader(gymnasium.Env):
    """It holds a stock, and chooses the rate at which it trades. It knows nothing of other traders."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (1,), np.float64), spaces.Box(-20.0, 5.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.stock = 0, self.np_random.normal(10.0, 2.0)
        return np.array([self.stock]), {}

    def step(self, action):
        if self.time == HORIZON:
            return np.array([self.stock]), -2.5 * self.stock**2, True, False, {}
        rate = float(action[0])
        reward = -(0.2 * rate**2 + 0.1 * self.stock**2) * DT
        self.time += 1
        self.stock += rate * DT + 0.2 * DT**0.5 * self.np_random.normal()
        return np.array([self.stock]), reward, False, False, {}


def impact(time, observations, actions, crowd):
    """The crowd's mean rate moves the price, and with it the worth of each trader's stock."""
    return 0.4 * crowd.actions.mean() * observations[:, 0] * DT if time < HORIZON else 0.0


def execution():
    return from_gymnasium(Trader, HORIZON, crowd_reward=impact)


if __name__ == "__main__":
    from mfg_agents import FictitiousPlay, SB3Agent
    from mfg_envs import make_game, score_policy

    result = FictitiousPlay(execution(), SB3Agent("PPO")).run(30)
    # The built-in game has the same states and actions, and knows its best response.
    scores = score_policy(make_game("Execution-v0"), result.policy)
    print(f"exploitability {scores.gain:.2f} ± {scores.gain_error:.2f}")
