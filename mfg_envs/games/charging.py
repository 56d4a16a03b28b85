"""Electric cars on one power market."""

from typing import Any

import numpy as np

from mfg_envs._support.checks import as_flag, as_integer, as_number, as_probability, check_size
from mfg_envs.arrays import Array, Flow
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_AMOUNTS = np.arange(3)


class Charging(Game):
    """Electric cars charge over a day, at a price that rises with their demand and falls with the wind.

    - **States.** The state is the battery's charge b, from 0 to `capacity`.
    - **Actions.** The action a = 0, 1 or 2 is the charge to buy. It is masked if b + a > `capacity`, and at the last
      time only 0 is legal.
    - **Dynamics.** b′ = b + a.
    - **Reward.** r = −p a − 0.1 a² before the horizon, and r = −0.5 (`capacity` − b)² at it. The price at time t is
      p = 1 + 0.4 cos(2π t / `horizon`) − `wind` · w + `slope` · ā, where ā is the crowd's mean action. So a flow is
      over states and actions.
    - **Start.** The charge is uniform on 0 to `capacity // 2` − 1, and the weather is calm.
    - **Common noise.** The weather w is 0 (calm) or 1 (windy). On each step it stays as it is with probability
      `persistence`.
    - **Statistics.** `price` is p, `demand` is ā, and `mean_charge` is the mean of b.
    - **Source.** This game is our own.

    Args:
        horizon: The last time, which is also the period of the price.
        capacity: The charge of a full battery.
        slope: The rise in price for each unit of the mean action. The game is monotone if it is at least 0.
        wind: The fall in price in windy weather.
        persistence: The probability that the weather stays the same for one step.
        recombine: Whether to merge the paths that end in the same weather. That is a poor approximation here, since the
            crowd's charge depends on the whole path. False gives the exact tree, which only fits short horizons.
    """

    def __init__(
        self,
        horizon: int = 24,
        capacity: int = 16,
        slope: float = 1.0,
        wind: float = 0.8,
        persistence: float = 0.8,
        recombine: bool = True,
    ) -> None:
        horizon, capacity = as_integer("horizon", horizon, 1), as_integer("capacity", capacity, 2)
        self._slope, wind = as_number("slope", slope), as_number("wind", wind)
        self.monotone = self._slope >= 0
        recombine = as_flag("recombine", recombine)
        scenarios = _scenarios(horizon, as_probability("persistence", persistence), recombine)
        check_size(scenarios.n_nodes, capacity + 1, len(_AMOUNTS))
        self._charge = np.arange(capacity + 1)
        super().__init__(
            (self._charge < capacity // 2) / (capacity // 2),
            len(_AMOUNTS),
            scenarios,
            grid=Grid((capacity + 1,), axes=("charge",)),
            crowd_actions=True,
            action_names=("wait", "charge 1", "charge 2"),
        )

        weather = np.array([known if recombine else known[-1] for known in scenarios.summary])
        self._base_price = 1 + 0.4 * np.cos(2 * np.pi * scenarios.time / horizon) - wind * weather
        self._is_last = scenarios.time == horizon
        self._shortfall_cost = 0.5 * (capacity - self._charge) ** 2
        following = self._charge[:, None] + _AMOUNTS
        self._fits = following <= capacity
        self._step = Transition(np.minimum(following, capacity), self._charge[:, None], [1.0])

    def action_mask(self) -> Array:
        return np.asarray(self._fits & (~self._is_last[:, None, None] | (_AMOUNTS == 0)))

    def reward(self, nodes: Array, flow: Flow) -> Array:
        cost = self._price(nodes, flow)[:, None, None] * _AMOUNTS + 0.1 * _AMOUNTS**2
        return -np.where(self._is_last[nodes, None, None], self._shortfall_cost[:, None], cost)

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return self._step

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        mean_charge = flow.sum(axis=2) @ self._charge
        return {"price": self._price(nodes, flow), "demand": _demand(flow), "mean_charge": mean_charge}

    def _price(self, nodes: Array, flow: Flow) -> Array:
        return np.asarray(self._base_price[nodes] + self._slope * _demand(flow))


def _demand(flow: Flow) -> Array:
    return np.asarray(flow.sum(axis=1) @ _AMOUNTS)


def _scenarios(horizon: int, persistence: float, recombine: bool) -> ScenarioGraph:
    def branches(time: int, known: Any) -> list[tuple[float, int, Any]]:
        now = known if recombine else known[-1]
        return [
            (persistence if weather == now else 1 - persistence, weather, weather if recombine else (*known, weather))
            for weather in (0, 1)
        ]

    return ScenarioGraph.grow(horizon, 0 if recombine else (0,), branches)
