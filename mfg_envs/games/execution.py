"""Optimal execution with price impact."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, as_number, as_positive
from mfg_envs.arrays import Array
from mfg_envs.continuous.built_in import BuiltInGame, linear_policy, linear_response
from mfg_envs.continuous_game import ExactResponse
from mfg_envs.scenarios import ScenarioGraph


class Execution(BuiltInGame):
    """Traders sell their stock, and together move its price.

    - **States.** The state is the stock x that a trader holds, a real number.
    - **Actions.** The action is the trading rate a, in [−20, 5]. ā is the crowd's mean action.
    - **Dynamics.** x′ = x + a dt + `sigma` √dt ε, where dt = `duration` / `horizon` and ε is a standard normal.
    - **Reward.** r = (`impact` · ā x − `trading_cost` · a² − `risk` · x²) dt before the horizon, and
      r = −`terminal_cost` · x² at it.
    - **Start.** The stock is normal, with the mean `mean` and the standard deviation `spread`.
    - **Common noise.** There is none.
    - **Statistics.** `mean stock` is the mean of x.
    - **Score.** It is exploitability, from the exact best response, or a lower bound where the bounds on actions bind.
    - **Source.** After Cardaliaguet and Lehalle (2018), *Mean Field Game of Controls and an Application to Trade
      Crowding*.

    Args:
        horizon: The number of steps.
        duration: The length of all the steps together.
        impact: How far the crowd's mean trading rate moves the price.
        trading_cost: The weight of the cost of trading fast. It must be above 0.
        risk: The weight of the running cost of holding stock.
        terminal_cost: The weight of the cost of the stock that is left at the horizon.
        mean: The mean of the initial stock.
        spread: The standard deviation of the initial stock.
        sigma: The volatility of each trader's stock.
    """

    def __init__(
        self,
        horizon: int = 20,
        duration: float = 5.0,
        impact: float = 0.4,
        trading_cost: float = 0.2,
        risk: float = 0.1,
        terminal_cost: float = 2.5,
        mean: float = 10.0,
        spread: float = 2.0,
        sigma: float = 0.2,
    ) -> None:
        chain = ScenarioGraph.chain(as_integer("horizon", horizon, 1))
        self.duration, self.impact = as_positive("duration", duration), as_number("impact", impact)
        self._dt = self.duration / horizon
        self.trading_cost, self.risk = as_positive("trading_cost", trading_cost), as_number("risk", risk, 0)
        self.terminal_cost, self.sigma = as_number("terminal_cost", terminal_cost, 0), as_number("sigma", sigma, 0)
        self.mean, self.spread = as_number("mean", mean), as_number("spread", spread, 0)
        reach = 3 * self.spread + 1
        super().__init__(
            spaces.Box(-np.inf, np.inf, (1,)),
            spaces.Box(-20.0, 5.0, (1,)),
            chain,
            feature_range=[(min(self.mean, 0) - reach, max(self.mean, 0) + reach)],
            state_names=["stock"],
            action_names=["trading rate"],
        )

    def sample_initial(self, count: int, rng: np.random.Generator) -> Array:
        return rng.normal(self.mean, self.spread, (count, 1))

    def summarise(self, node: int, states: Array, actions: Array) -> float:
        return float(actions.mean())

    def reward(self, node: int, states: Array, actions: Array, crowd: float) -> Array:
        stock, rate = states[:, 0], actions[:, 0]
        if node == self.horizon:
            return np.asarray(-self.terminal_cost * stock**2)
        return np.asarray(((self.impact * crowd - self.risk * stock) * stock - self.trading_cost * rate**2) * self._dt)

    def step(
        self, node: int, shock: object, states: Array, actions: Array, crowd: float, rng: np.random.Generator
    ) -> Array:
        return np.asarray(
            states + actions * self._dt + self.sigma * math.sqrt(self._dt) * rng.standard_normal(states.shape)
        )

    def statistics(self, node: int, states: Array, actions: Array) -> dict[str, float]:
        return {"mean stock": float(states.mean())}

    def _riccati(self, crowds: Sequence[float] | Array) -> tuple[Array, Array, Array]:
        """V(x) = −P x² + h x + constant, backward in time. Then Q = V − C (a − intercept − slope · x)²."""
        dt, square, linear = self._dt, self.terminal_cost, 0.0
        cost, intercept, slope = np.zeros((3, self.horizon + 1))
        for time in reversed(range(self.horizon)):
            cost[time] = (self.trading_cost + square * dt) * dt
            intercept[time], slope[time] = linear * dt / (2 * cost[time]), -square * dt / cost[time]
            linear += self.impact * crowds[time] * dt + 2 * cost[time] * intercept[time] * slope[time]
            square += self.risk * dt - cost[time] * slope[time] ** 2
        return cost, intercept, slope

    def exact_response(self, crowds: Sequence[float]) -> ExactResponse | None:
        """Compute the best response by the discrete Riccati recursion, with the bounds on actions ignored.

        Args:
            crowds: The crowd's mean action at each time.

        Returns:
            The response, which is linear in the stock, together with its regret. With a discount there is none.
        """
        if self.discount != 1:
            return None
        return linear_response(*self._riccati(crowds))

    def _mean_response(self, crowds: Array) -> Array:
        """The mean action at each time, when all respond to the mean actions `crowds`."""
        _, intercept, slope = self._riccati(crowds)
        stock, rates = self.mean, np.zeros(len(crowds))
        for time in range(len(crowds)):
            rates[time] = intercept[time] + slope[time] * stock
            stock += rates[time] * self._dt
        return rates

    def closed_form_policy(self) -> Callable[[ArrayLike], Array]:
        """Compute the equilibrium.

        The mean response is affine in the crowd's mean actions, so their fixed point solves a linear system.

        Returns:
            A function from rows `[node, x]`, in shape (count, 2), to actions in shape (count, 1).
        """
        self._require_no_discount()
        identity = np.eye(self.horizon + 1)
        constant = self._mean_response(np.zeros(self.horizon + 1))
        matrix = np.column_stack([self._mean_response(unit) - constant for unit in identity])
        _, intercept, slope = self._riccati(np.linalg.solve(identity - matrix, constant))
        return linear_policy(intercept, slope)
