"""A crowd that crosses a square."""

import math

import numpy as np
from gymnasium import spaces

from mfg_envs._support.checks import as_integer, as_number
from mfg_envs.arrays import Array
from mfg_envs.continuous.built_in import BuiltInGame, SquareKernel
from mfg_envs.scenarios import ScenarioGraph

_DT, _START, _SPREAD, _GOAL, _FLOOR = 0.05, 0.2, 0.08, 0.7, 0.01
_KERNEL = SquareKernel(65, 0.05)


class Plaza(BuiltInGame):
    """Walkers head for one spot of the unit square, and dislike a crush.

    - **States.** The state is the position x, in [0, 1]².
    - **Actions.** The action is the velocity a, in [−2, 2]².
    - **Dynamics.** x′ = x + a dt + `noise` √dt ε, clipped to the square, where dt = 0.05 and ε is a standard normal on
      each axis.
    - **Reward.** r = (−‖a‖² / 2 − `attraction` ‖x − (0.7, 0.7)‖² − `aversion` · log(ρ(x) + 0.01)) dt. Here ρ is the
      crowd's density under a Gaussian kernel of width 0.05, taken on a grid of 65 × 65 points.
    - **Start.** The position is normal round (0.2, 0.2) with the standard deviation 0.08, clipped to the square.
    - **Common noise.** There is none.
    - **Statistics.** `mean distance` is the crowd's mean distance from (0.7, 0.7).
    - **Score.** It is a lower bound on exploitability: the gain of a response that is computed on a grid.
    - **Source.** This game is our own.

    Args:
        horizon: The last time. Rewards are paid at the times 0 to `horizon`.
        noise: The volatility of each walker's position.
        attraction: The weight of the cost of the distance from the spot.
        aversion: The weight of the dislike of crowds.
    """

    def __init__(self, horizon: int = 20, noise: float = 0.15, attraction: float = 8.0, aversion: float = 0.5) -> None:
        self.noise, self.attraction = as_number("noise", noise, 0), as_number("attraction", attraction)
        self.aversion = as_number("aversion", aversion)
        super().__init__(
            spaces.Box(0.0, 1.0, (2,)),
            spaces.Box(-2.0, 2.0, (2,)),
            ScenarioGraph.chain(as_integer("horizon", horizon, 1)),
            state_names=["x", "y"],
            action_names=["x velocity", "y velocity"],
        )

    def sample_initial(self, count: int, rng: np.random.Generator) -> Array:
        return rng.normal(_START, _SPREAD, (count, 2)).clip(0, 1)

    def summarise(self, node: int, states: Array, actions: Array) -> Array:
        return _KERNEL.means(states, np.ones((1, len(states))))

    def reward(self, node: int, states: Array, actions: Array, crowd: Array) -> Array:
        cost = (actions**2 / 2 + self.attraction * (states - _GOAL) ** 2) @ np.ones(2)
        return np.asarray(-(cost + self.aversion * np.log(_KERNEL.read(crowd, states)[0] + _FLOOR)) * _DT)

    def step(
        self, node: int, shock: object, states: Array, actions: Array, crowd: Array, rng: np.random.Generator
    ) -> Array:
        moved = states + actions * _DT + self.noise * math.sqrt(_DT) * rng.standard_normal(states.shape)
        return np.asarray(moved.clip(0, 1))

    def statistics(self, node: int, states: Array, actions: Array) -> dict[str, float]:
        return {"mean distance": float(np.linalg.norm(states - _GOAL, axis=1).mean())}
