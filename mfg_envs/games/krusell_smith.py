"""Savers under a shock that hits the whole economy."""

from typing import Any

import numpy as np

from mfg_envs._support.checks import as_flag, as_integer, as_number, check_size
from mfg_envs.arrays import Array, Flow
from mfg_envs.discretisation import rouwenhorst, savings_transition
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_INCOMES = np.geomspace(0.35, 2.25, 5) - 0.25
_INCOME_CHANGES = np.diag([0.9, 0.8, 0.8, 0.8, 0.9]) + 0.1 * (np.eye(5, k=1) + np.eye(5, k=-1))
_CAPITAL_SHARE, _MIN_CAPITAL, _MOST_LEVELS = 0.36, 0.01, 101


class KrusellSmith(Game):
    """Households save against their own bad luck, while a shock to productivity moves everyone's prices.

    - **States.** A state is one of the five incomes y in `geomspace(0.35, 2.25, 5) − 0.25`, and a wealth k in
      `geomspace(0.25, 99.25, n_wealth) − 0.25`. Its index is the income's index · `n_wealth` + the wealth's index.
    - **Actions.** Action a consumes the share (a + ½) / `n_actions` of the cash, (1 + i) k + w y. At the last time
      every action consumes it all. With K = max(mean wealth, 0.01) and the mean income L, the interest rate is
      i = 0.36 eᶻ (K / L)^−0.64, and the wage is w = 0.64 eᶻ (K / L)^0.36.
    - **Dynamics.** The rest is saved, up to 99, and split between the two nearest levels so that its mean is kept. The
      income moves one level down, and one up, with probability 0.1 each, and stays where it cannot move.
    - **Reward.** r = −1 / consumption.
    - **Start.** The crowd is uniform, and z = 0.
    - **Common noise.** z follows Rouwenhorst's chain for z′ = `persistence` · z + `volatility` · ε.
    - **Statistics.** They are `productivity` eᶻ, `mean_wealth`, `interest_rate` and `wage`.
    - **Source.** After Krusell and Smith (1998), *Income and Wealth Heterogeneity in the Macroeconomy*, on the grids of
      MFAX's economy. Its shock is Gaussian, so figures do not compare.

    Args:
        horizon: The last time.
        n_wealth: The number of levels of wealth.
        n_actions: The number of shares that a household can consume.
        levels: The number of values of z, which must be odd.
        persistence: The autocorrelation of z, between −1 and 1.
        volatility: The standard deviation of z's innovation.
        discount: The households' discount factor γ.
        recombine: Whether to merge the paths that end at the same z. Wealth depends on the whole path, so solve the
            merged game with `sees_crowd=True`. False gives the exact tree, which only fits short horizons.
    """

    monotone = False

    def __init__(
        self,
        horizon: int = 32,
        n_wealth: int = 50,
        n_actions: int = 20,
        levels: int = 5,
        persistence: float = 0.9,
        volatility: float = 0.03,
        discount: float = 0.95,
        recombine: bool = True,
    ) -> None:
        size, n_actions = as_integer("n_wealth", n_wealth, 2), as_integer("n_actions", n_actions, 1)
        if (levels := as_integer("levels", levels, 1, _MOST_LEVELS)) % 2 == 0:
            raise InputError(f"levels must be odd, so that the shock can start at 0; got {levels}")
        shocks, chances = rouwenhorst(levels, persistence, as_number("volatility", volatility, 0, 1))
        recombine = as_flag("recombine", recombine)

        # Prices follow the node, so no transition reads a shock.
        def branches(time: int, known: Any) -> list[tuple[float, None, Any]]:
            row = chances[known if recombine else known[-1]].tolist()
            return [(chance, None, level if recombine else (*known, level)) for level, chance in enumerate(row)]

        scenarios = ScenarioGraph.grow(horizon, levels // 2 if recombine else (levels // 2,), branches)
        n_states = len(_INCOMES) * size
        check_size(scenarios.n_nodes, n_states, n_actions)
        self._levels = np.geomspace(0.25, 99.25, size) - 0.25
        self._consumed = (np.arange(n_actions) + 0.5) / n_actions
        grid = Grid((len(_INCOMES), size), axes=("income", "wealth"), ticks=(_INCOMES, self._levels))
        super().__init__(
            np.full(n_states, 1 / n_states),
            n_actions,
            scenarios,
            discount,
            crowd_in_transitions=True,
            grid=grid,
            action_values=self._consumed,
        )

        self._productivity = np.exp(shocks[[known if recombine else known[-1] for known in scenarios.summary]])
        income, level = np.divmod(np.arange(n_states), size)
        self._income, self._wealth = _INCOMES[income], self._levels[level]

    def reward(self, nodes: Array, flow: Flow) -> Array:
        consumed = np.where(self.scenarios.time[nodes, None] == self.horizon, 1.0, self._consumed)
        return np.asarray(-1 / self._cash(nodes, flow)[:, :, None] / consumed[:, None])

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        saved = np.outer(self._cash(np.array([node]), density[None]), 1 - self._consumed)
        return savings_transition(self._levels, saved, _INCOME_CHANGES)

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        interest, wage = self._prices(nodes, flow)
        mean_wealth, productivity = flow @ self._wealth, self._productivity[nodes]
        return {"productivity": productivity, "mean_wealth": mean_wealth, "interest_rate": interest, "wage": wage}

    def _cash(self, nodes: Array, flow: Flow) -> Array:
        interest, wage = self._prices(nodes, flow)
        return np.asarray((1 + interest[:, None]) * self._wealth + wage[:, None] * self._income)

    def _prices(self, nodes: Array, flow: Flow) -> tuple[Array, Array]:
        """The interest rate and the wage."""
        capital = np.maximum(flow @ self._wealth, _MIN_CAPITAL) / (flow @ self._income)
        output = self._productivity[nodes] * capital**_CAPITAL_SHARE
        return _CAPITAL_SHARE * output / capital, (1 - _CAPITAL_SHARE) * output
