"""A crowd that spreads through four rooms."""

import numpy as np

from mfg_envs._support.checks import as_integer, check_size
from mfg_envs.arrays import Array, Flow, log_density
from mfg_envs.game import Game
from mfg_envs.games.maps import MOVE_NAMES, MOVES, walk
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_SIDE, _MIDDLE, _DOORS = 13, 6, [3, 9]


class FourRooms(Game):
    """A crowd starts in one corner and spreads through four rooms.

    - **States.** The state x is 13 · row + column, on a map of 13 × 13 cells. Walls run along the border, row 6 and
      column 6, and the inner ones have doors at 3 and 9. μ(x) is the share of the crowd in the cell.
    - **Actions.** The actions 0 to 4 are stay, up, down, left and right.
    - **Dynamics.** A move into a wall stays put. Then comes a push, which is uniform over staying and the moves that no
      wall blocks.
    - **Reward.** r = −log μ(x).
    - **Start.** Everyone is in the cell (1, 1).
    - **Common noise.** There is none.
    - **Source.** The four rooms of OpenSpiel's two-dimensional crowd modelling game.

    Args:
        horizon: The last time. Rewards are paid at the times 0 to `horizon`.
    """

    monotone = True
    log_aversion = 1.0

    def __init__(self, horizon: int = 39) -> None:
        horizon = as_integer("horizon", horizon, 0)
        check_size(horizon + 1, _SIDE**2, len(MOVES))
        wall = np.zeros((_SIDE, _SIDE), dtype=bool)
        wall[[0, _MIDDLE, -1], :] = wall[:, [0, _MIDDLE, -1]] = True
        wall[_MIDDLE, _DOORS] = wall[_DOORS, _MIDDLE] = False
        grid = Grid(wall.shape, walls=tuple(np.flatnonzero(wall)))
        cells = np.arange(grid.size)
        super().__init__(
            cells == _SIDE + 1, len(MOVES), ScenarioGraph.chain(horizon), grid=grid, action_names=MOVE_NAMES
        )
        neighbours = walk(grid)
        #: (states, actions): staying, and the moves that are not blocked.
        self.open_moves = (neighbours != cells[:, None]) | (np.arange(len(MOVES)) == 0)
        self._step = Transition(neighbours, neighbours, self.open_moves / self.open_moves.sum(axis=1)[:, None])

    def reward(self, nodes: Array, flow: Flow) -> Array:
        return -log_density(flow)

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return self._step
