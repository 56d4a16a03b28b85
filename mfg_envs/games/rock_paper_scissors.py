"""Rock, paper, scissors against a crowd."""

import numpy as np

from mfg_envs.arrays import Array, Flow
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_PAYOFF = np.array([[0, 0, 0, 0], [0, 0, -1, 2], [0, 4, 0, -2], [0, -3, 6, 0]])


class RockPaperScissors(Game):
    """Each player picks a hand, and is paid against the crowd's hands at unequal stakes.

    - **States.** The states 0 to 3 are the start, rock (R), paper (P) and scissors (S). μ is the crowd's distribution
      over them.
    - **Actions.** The actions 0, 1 and 2 choose rock, paper and scissors.
    - **Dynamics.** Action k leads to state k + 1 for certain. The horizon is 1, so there is one move.
    - **Reward.** r = 2 μ(S) − μ(P) for rock, 4 μ(R) − 2 μ(S) for paper, 6 μ(P) − 3 μ(R) for scissors, and 0 at the
      start.
    - **Start.** Everyone is in state 0.
    - **Common noise.** There is none.
    - **Source.** Cui and Koeppl (2021), *Approximately Solving Mean Field Games via Entropy-Regularized Deep
      Reinforcement Learning*.
    """

    monotone = False

    def __init__(self) -> None:
        grid = Grid((4,), names=("start", "rock", "paper", "scissors"))
        super().__init__([1, 0, 0, 0], 3, ScenarioGraph.chain(1), grid=grid, action_names=grid.names[1:])

    def reward(self, nodes: Array, flow: Flow) -> Array:
        return np.asarray(flow @ _PAYOFF.T)

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return Transition([[0, 1, 2]] * 4, [[1], [2], [3]], [1.0])
