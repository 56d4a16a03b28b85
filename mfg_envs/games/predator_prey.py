"""Three populations that chase each other."""

import numpy as np

from mfg_envs._support.checks import as_integer, check_size
from mfg_envs.arrays import Array, Flow, log_density
from mfg_envs.game import Game
from mfg_envs.games.maps import MOVE_NAMES, MOVES, walk
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_NAMES = ("rock", "paper", "scissors")
_MEETING = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])


class PredatorPrey(Game):
    """Each of three populations hunts one of the others and flees the third.

    - **States.** Each population (rock, paper, scissors) has a block of `side` × `side` states, one for each cell x of
      a shared map. μᵢ is the distribution of population i over the cells, and sums to 1.
    - **Actions.** The actions 0 to 4 are stay, up, down, left and right.
    - **Dynamics.** After the move comes a push, which is uniform over the same five. The edge of the map stops both.
    - **Reward.** A player of population i gets r = −log μᵢ(x) + Σⱼ Rᵢⱼ μⱼ(x), where R has the rows (0, −1, 1),
      (1, 0, −1) and (−1, 1, 0).
    - **Start.** The populations have equal mass, and stand in the top left, the top right and the bottom left corner.
    - **Common noise.** There is none.
    - **Source.** Pérolat et al. (2021), *Scaling up Mean Field Games with Online Mirror Descent*.

    Args:
        side: The number of cells along each side of the map.
        horizon: The last time. Rewards are paid at the times 0 to `horizon`.
    """

    monotone = strictly_monotone = True

    def __init__(self, side: int = 5, horizon: int = 9) -> None:
        side, horizon = as_integer("side", side, 1), as_integer("horizon", horizon, 0)
        check_size(horizon + 1, len(_NAMES) * side**2, len(MOVES))
        grid = Grid((side, side))
        initial = np.zeros((len(_NAMES), side, side))
        initial[[0, 1, 2], [0, 0, -1], [0, -1, 0]] = 1 / len(_NAMES)
        chain = ScenarioGraph.chain(horizon)
        super().__init__(initial.ravel(), len(MOVES), chain, grid=grid, populations=_NAMES, action_names=MOVE_NAMES)
        neighbours = np.concatenate([walk(grid) + block * grid.size for block in range(len(_NAMES))])
        self._step = Transition(neighbours, neighbours, np.full(len(MOVES), 1 / len(MOVES)))

    def reward(self, nodes: Array, flow: Flow) -> Array:
        each = flow.reshape(len(nodes), len(_NAMES), -1) / self.population_mass[:, None]
        return np.reshape(_MEETING @ each - log_density(each), flow.shape)

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return self._step
