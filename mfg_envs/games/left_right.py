"""Left or right."""

import numpy as np

from mfg_envs.arrays import Array, Flow
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition


class LeftRight(Game):
    """Each player chooses one of two sides, and a crowd hurts twice as much on the right.

    - **States.** The states 0, 1 and 2 are the centre, the left and the right. μ is the crowd's distribution over them.
    - **Actions.** Action 0 goes left, and action 1 goes right.
    - **Dynamics.** A player reaches the chosen side for certain. The horizon is 1, so there is one move.
    - **Reward.** r = −μ(left) on the left, −2 μ(right) on the right, and 0 in the centre.
    - **Start.** Everyone is in the centre.
    - **Common noise.** There is none.
    - **Equilibrium.** Players go left with probability 2/3.
    - **Source.** Cui and Koeppl (2021), *Approximately Solving Mean Field Games via Entropy-Regularized Deep
      Reinforcement Learning*.
    """

    monotone = strictly_monotone = True

    def __init__(self) -> None:
        grid = Grid((3,), names=("centre", "left", "right"))
        super().__init__([1, 0, 0], 2, ScenarioGraph.chain(1), grid=grid, action_names=grid.names[1:])

    def reward(self, nodes: Array, flow: Flow) -> Array:
        return np.multiply(flow, [0, -1, -2])

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return Transition([[0, 1]] * 3, [[1], [2]], [1.0])
