"""A continuous game with discrete actions. Stored runs use it, so it must stay as it is."""

from gymnasium import spaces

from mfg_envs import ContinuousGame, ScenarioGraph


class Steps(ContinuousGame):
    """Steps of −1, 0 or 1 on a line. Players want to be near 1, and away from the crowd's mean."""

    def __init__(self):
        super().__init__(spaces.Box(-5.0, 5.0, (1,)), spaces.Discrete(3), ScenarioGraph.chain(2))

    def sample_initial(self, count, rng):
        return rng.normal(0, 0.3, (count, 1))

    def summarise(self, node, states, actions):
        return states.mean()

    def reward(self, node, states, actions, crowd):
        return abs(states[:, 0] - crowd) / 2 - abs(states[:, 0] - 1)

    def step(self, node, shock, states, actions, crowd, rng):
        return (states + actions[:, None] - 1 + rng.normal(0, 0.1, states.shape)).clip(-5, 5)
