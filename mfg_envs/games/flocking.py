"""Birds that match their neighbours' velocity."""

import math

import numpy as np
from gymnasium import spaces

from mfg_envs._support.checks import as_integer, as_number
from mfg_envs.arrays import Array
from mfg_envs.continuous.built_in import BuiltInGame, SquareKernel
from mfg_envs.scenarios import ScenarioGraph

_DT, _TOP_SPEED, _EFFORT = 0.1, 1.5, 0.05
_POINTS_IN_A_RADIUS, _FEWEST_POINTS, _LEAST_RADIUS = 5, 32, 0.02


class Flocking(BuiltInGame):
    """Birds on a torus want to fly at unit speed, and as their neighbours do.

    - **States.** The state has four numbers: the position p on the unit torus, and the velocity v in [−1.5, 1.5]².
    - **Actions.** The action is the acceleration a, in [−3, 3]².
    - **Dynamics.** p′ = p + v dt, and v′ = v + a dt + `noise` √dt ε, clipped to its bounds. Here dt = 0.1, and ε is a
      standard normal on each axis.
    - **Reward.** r = −(‖v − v̄(p)‖² + (‖v‖ − 1)² + 0.05 ‖a‖²) dt. Here v̄(p) is the crowd's mean velocity under a
      Gaussian kernel of width `radius` round p. The kernel is taken on a grid, with five points or more to a radius.
    - **Start.** The position is uniform. The velocity is normal round (0.2, 0) with the standard deviation 0.5, clipped
      to its bounds.
    - **Common noise.** There is none.
    - **Statistics.** `alignment` is ‖mean v‖ / mean ‖v‖, which is 1 when all fly one way.
    - **Score.** It is a lower bound on exploitability: the gain of the best deviation that a search finds.
    - **Source.** This game is our own, after the model of Cucker and Smale (2007), *Emergent Behavior in Flocks*.

    Args:
        horizon: The last time. Rewards are paid at the times 0 to `horizon`.
        noise: The volatility of each bird's velocity.
        radius: The width of a bird's neighbourhood. It must be at least 0.02.
    """

    monotone = False

    def __init__(self, horizon: int = 30, noise: float = 0.1, radius: float = 0.2) -> None:
        self.noise, self.radius = as_number("noise", noise, 0), as_number("radius", radius, _LEAST_RADIUS)
        self._kernel = SquareKernel(max(math.ceil(_POINTS_IN_A_RADIUS / radius), _FEWEST_POINTS), radius, periodic=True)
        low, high = np.array([[0, 0, -_TOP_SPEED, -_TOP_SPEED], [1, 1, _TOP_SPEED, _TOP_SPEED]], dtype=np.float32)
        super().__init__(
            spaces.Box(low, high),
            spaces.Box(-3.0, 3.0, (2,)),
            ScenarioGraph.chain(as_integer("horizon", horizon, 1)),
            periodic=(0, 1),
            state_names=["x", "y", "x velocity", "y velocity"],
            action_names=["x acceleration", "y acceleration"],
        )

    def sample_initial(self, count: int, rng: np.random.Generator) -> Array:
        positions, velocities = rng.random((count, 2)), rng.normal((0.2, 0.0), 0.5, (count, 2))
        return np.hstack([positions, velocities.clip(-_TOP_SPEED, _TOP_SPEED)])

    def summarise(self, node: int, states: Array, actions: Array) -> Array:
        sums = self._kernel.means(states[:, :2], np.vstack([np.ones(len(states)), states[:, 2:].T]))
        # Far from every bird the kernel underflows, and the mean velocity is then 0.
        return np.asarray(sums[1:] / np.maximum(sums[0], np.finfo(float).tiny))

    def reward(self, node: int, states: Array, actions: Array, crowd: Array) -> Array:
        velocities = states[:, 2:].T
        mismatch = ((velocities - self._kernel.read(crowd, states[:, :2])) ** 2).sum(axis=0)
        return np.asarray(-(mismatch + (np.hypot(*velocities) - 1) ** 2 + _EFFORT * (actions**2).sum(axis=1)) * _DT)

    def step(
        self, node: int, shock: object, states: Array, actions: Array, crowd: Array, rng: np.random.Generator
    ) -> Array:
        positions, velocities = states[:, :2], states[:, 2:]
        steered = velocities + actions * _DT + self.noise * math.sqrt(_DT) * rng.standard_normal(velocities.shape)
        return np.hstack([(positions + velocities * _DT) % 1, steered.clip(-_TOP_SPEED, _TOP_SPEED)])

    def statistics(self, node: int, states: Array, actions: Array) -> dict[str, float]:
        velocities = states[:, 2:]
        speed = float(np.hypot(*velocities.T).mean())
        return {"alignment": math.hypot(*velocities.mean(axis=0)) / speed if speed else 0.0}
