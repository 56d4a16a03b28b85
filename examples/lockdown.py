"""A game with common noise: an epidemic with random lockdowns.

mfg train examples/lockdown.py:Lockdown
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfg_envs import Game, Grid, ScenarioGraph

SUSCEPTIBLE, INFECTED = 0, 1
GO_OUT, STAY_HOME = 0, 1


class Lockdown(Game):
    """Every `period` days a lockdown is called with `chance`, and lasts until the next decision."""

    def __init__(self, horizon: int = 15, period: int = 5, chance: float = 0.4, fine: float = 0.3) -> None:
        # The summary lists all decisions so far, so no two paths merge. The shock: is tomorrow locked down?
        def branches(time: int, past: tuple[bool, ...]) -> list[tuple[float, bool, tuple[bool, ...]]]:
            if time % period:
                return [(1.0, past[-1], past)]
            return [(1 - chance, False, (*past, False)), (chance, True, (*past, True))]

        scenarios = ScenarioGraph.grow(horizon, root=(), branches=branches)
        grid = Grid((2,), names=("susceptible", "infected"))
        super().__init__([0.8, 0.2], n_actions=2, scenarios=scenarios, crowd_in_transitions=True, grid=grid)
        self.fines = np.array([fine if past and past[-1] else 0.0 for past in scenarios.summary])

    def reward(self, nodes: NDArray[Any], flow: NDArray[Any]) -> NDArray[Any]:
        reward = np.zeros((len(nodes), 2, 2))  # (batch, states, actions)
        reward[:, INFECTED, :] -= 1.0
        reward[:, :, STAY_HOME] -= 0.4
        reward[:, :, GO_OUT] -= self.fines[nodes, None]
        return reward

    def transition(self, node: int, shock: bool, density: NDArray[Any]) -> NDArray[Any]:
        risk = (0.4 if shock else 0.9) * density[INFECTED]
        odds = np.empty((2, 2, 2))  # (states, actions, next states)
        odds[SUSCEPTIBLE, GO_OUT] = 1 - risk, risk
        odds[SUSCEPTIBLE, STAY_HOME] = 1, 0
        odds[INFECTED, :] = 0.3, 0.7
        return odds
