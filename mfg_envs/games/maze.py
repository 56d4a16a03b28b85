"""A crowd in a maze."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfg_envs._support.checks import as_integer, as_number, as_probability, check_size
from mfg_envs.arrays import Array, Flow, log_density
from mfg_envs.game import Game
from mfg_envs.games.maps import MOVE_NAMES, MOVES, distance_to_goal, parse_map, read_lines, walk
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition


class Maze(Game):
    """A crowd makes its way through a maze to a goal, and dislikes crowding.

    - **States.** The state x of a cell is row · width + column. Walls count too, so that a flow reshapes to the map.
      μ(x) is the share of the crowd in the cell.
    - **Actions.** The actions 0 to 4 are stay, up, down, left and right.
    - **Dynamics.** After the move comes a push in each of the four directions with probability `noise` / 4. A wall or
      the edge of the map stops both.
    - **Reward.** r = `attraction` · (1 − d / ((height + width) / 2)) − `aversion` · log μ(x), where d is the Manhattan
      distance to the nearest goal. That distance ignores walls.
    - **Start.** The crowd stands on the floor, in proportion to (1 − e / D)¹⁰. Here e is the Euclidean distance from
      the start, and D is that of the farthest corner.
    - **Common noise.** There is none.
    - **Source.** The experiment at scale in Perrin, Pérolat, Laurière, Geist, Elie and Pietquin (2020), *Fictitious
      Play for Mean Field Games: Continuous Time Analysis and Applications*.

    Args:
        layout: The path of a text map, or a list of its rows. `#` is a wall and `.` is floor, with one start `S` and
            one or more goals `G`. It may also be a Moving AI map, where `.`, `G` and `S` are floor, and `@`, `O`, `T`
            and `W` are walls. None gives the built-in maze of 100 × 100 cells.
        horizon: The last time. Rewards are paid at the times 0 to `horizon`.
        noise: The probability that a push follows the move.
        attraction: The reward for standing on a goal.
        aversion: The weight of the dislike of crowds. The game is monotone if it is at least 0.
        start: The start as (row, column), counted from 0 at the top left. It replaces the letter `S`. A Moving AI map
            needs it.
        goal: The goal as (row, column), or a list of such cells. It replaces the letters `G`. A Moving AI map needs it.
    """

    def __init__(
        self,
        layout: str | os.PathLike[str] | Sequence[str] | None = None,
        horizon: int = 200,
        noise: float = 0.1,
        attraction: float = 10.0,
        aversion: float = 0.5,
        start: Sequence[int] | None = None,
        goal: Sequence[int] | Sequence[Sequence[int]] | None = None,
    ) -> None:
        horizon, noise = as_integer("horizon", horizon, 0), as_probability("noise", noise)
        attraction = as_number("attraction", attraction)
        self.log_aversion = self._aversion = as_number("aversion", aversion)
        self.monotone = self._aversion >= 0
        name, lines = read_lines(Path(__file__).with_name("maze.txt") if layout is None else layout)
        check_size(horizon + 1, sum(len(line.strip()) for line in lines), len(MOVES))
        self.map = parse_map(name, lines, start, goal)
        grid, origin = self.map.grid, np.array(self.map.start)
        cells = grid.coordinates()
        farthest = math.hypot(*np.maximum(origin, grid.shape - origin))
        initial = (1 - np.linalg.norm(cells - origin, axis=1) / farthest) ** 10
        initial[list(grid.walls)] = 0
        super().__init__(
            initial / initial.sum(), len(MOVES), ScenarioGraph.chain(horizon), grid=grid, action_names=MOVE_NAMES
        )

        self._pull = attraction * (1 - distance_to_goal(self.map) / (sum(grid.shape) / 2))
        neighbours = walk(grid)
        self._step = Transition(neighbours, neighbours, [1 - noise, *[noise / 4] * 4])

    def reward(self, nodes: Array, flow: Flow) -> Array:
        reward = log_density(flow)
        reward *= -self._aversion
        reward += self._pull
        return reward

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return self._step

    def arguments(self) -> dict[str, Any]:
        # The map itself, since its file may move or change.
        return {**super().arguments(), "layout": list(self.map.rows)}
