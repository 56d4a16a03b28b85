"""The beach bar as a plain Gymnasium simulator, with no tables and no model to read.

mfg train examples/beach_simulator.py:BeachSimulator --agent q-learning --iterations 20
"""

import math
from typing import Any

import gymnasium
import numpy as np


class BeachSimulator(gymnasium.Env[Any, int]):
    def __init__(self, n_states: int = 100, horizon: int = 15) -> None:
        self.size, self.horizon = n_states, horizon
        self.observation_space = gymnasium.spaces.MultiDiscrete([horizon + 1, n_states])
        self.action_space = gymnasium.spaces.Discrete(3)
        self.crowd = np.full((horizon + 1, n_states), 1 / n_states)

    def set_flow(self, flow: Any) -> None:
        self.crowd = flow

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.time, self.place = 0, int(self.np_random.integers(self.size))
        return np.array([self.time, self.place]), {}

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        move, offset = action - 1, abs(self.place - self.size // 2)
        closeness = 1 - min(offset, self.size - offset) / (self.size / 2)
        reward = 5 * closeness - abs(move) / self.size - math.log(max(self.crowd[self.time, self.place], 1e-12))
        terminated = self.time == self.horizon
        if not terminated:
            luck = self.np_random.random()
            push = -1 if luck < 0.05 else 1 if luck < 0.1 else 0
            self.time, self.place = self.time + 1, (self.place + move + push) % self.size
        return np.array([self.time, self.place]), reward, terminated, False, {}
