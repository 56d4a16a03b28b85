"""Plain Gymnasium environments, as users bring them."""

import gymnasium
import numpy as np
from gymnasium import spaces


def hidden(id, **arguments):
    """A function that makes the environment, with its table behind a wrapper."""
    return lambda: gymnasium.Wrapper(gymnasium.make(id, **arguments))


class Cue(gymnasium.Env):
    """It shows 1 or 2 at time 0 and then 0, and pays 1 at the time `delay` for naming what it showed."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(2)

    def __init__(self, delay=3):
        self.delay = delay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.time = int(self.np_random.integers(2)), 0
        return self.cue + 1, {}

    def step(self, action):
        self.time += 1
        return 0, float(self.time == self.delay + 1 and action == self.cue), False, False, {}


class Walk(gymnasium.Env):
    """A step of −1 to 1 on a line, plus the wind. It pays 1, and ends the episode beyond `edge`."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (1,)), spaces.Box(-1.0, 1.0, (1,))
    wind = 0.0

    def __init__(self, edge=np.inf):
        self.edge = edge

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.normal(size=1)
        return self.place.astype(np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.place = self.place + action + self.wind
        return self.place.astype(np.float32), 1.0, bool(self.place[0] > self.edge), False, {}
