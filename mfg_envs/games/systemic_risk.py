"""Banks that lend to each other, under a common shock."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, as_number, as_positive
from mfg_envs.arrays import Array
from mfg_envs.continuous.built_in import LARGEST, BuiltInGame, linear_policy, linear_response
from mfg_envs.continuous_game import ExactResponse
from mfg_envs.errors import InputError
from mfg_envs.scenarios import ScenarioGraph


class SystemicRisk(BuiltInGame):
    """Banks borrow and lend to keep their reserves near the mean. This is `LinearQuadratic` without its grid.

    - **States.** The state is a bank's reserves x, a real number. m is the crowd's mean.
    - **Actions.** The action is the rate of borrowing a, in [−3, 3].
    - **Dynamics.** x′ = x + (`reversion` · (m − x) + a) dt + `sigma` √dt (ρ ξ + √(1 − ρ²) ε). Here ρ is `rho`,
      dt = `duration` / `horizon`, and ε is the bank's own standard normal.
    - **Reward.** r = (−a² / 2 + `q` a (m − x) − `kappa` (m − x)² / 2) dt before the horizon, and
      r = −`terminal_cost` · (m − x)² / 2 at it.
    - **Start.** The reserves are uniform on [0, 1].
    - **Common noise.** The shock ξ is −1 or +1 with equal probability, and there is a node for each time and sum of
      shocks. There is none if `rho` is 0.
    - **Statistics.** `mean reserves` is m, and `standard deviation` is the crowd's spread round it.
    - **Score.** It is exploitability, from the exact best response, or a lower bound where the bounds on actions bind.
    - **Source.** A version in discrete time of Carmona, Fouque and Sun (2015), *Mean Field Games and Systemic Risk*.

    Args:
        horizon: The number of steps.
        duration: The length of all the steps together.
        reversion: The rate at which reserves drift towards the mean.
        q: The weight of the reward for borrowing below the mean and lending above it.
        kappa: The weight of the running cost of the distance from the mean. From `q`² up, a best response always
            exists.
        terminal_cost: The weight of that cost at the horizon.
        sigma: The volatility of the private and the common noise together.
        rho: The weight ρ of the common noise, from −1 to 1.
    """

    monotone = False

    def __init__(
        self,
        horizon: int = 20,
        duration: float = 1.0,
        reversion: float = 1.0,
        q: float = 1.0,
        kappa: float = 1.5,
        terminal_cost: float = 1.0,
        sigma: float = 0.2,
        rho: float = 0.2,
    ) -> None:
        horizon, self.duration = as_integer("horizon", horizon, 1), as_positive("duration", duration)
        self.reversion, self.q = as_number("reversion", reversion), as_number("q", q)
        self.kappa, self.terminal_cost = as_number("kappa", kappa), as_number("terminal_cost", terminal_cost, 0)
        self.sigma, self.rho = as_number("sigma", sigma, 0), as_number("rho", rho, -1, 1)
        self._dt = dt = self.duration / horizon
        self._common, self._private = sigma * math.sqrt(dt) * rho, sigma * math.sqrt(dt * (1 - rho**2))
        if rho:
            graph = ScenarioGraph.grow(horizon, 0, lambda _, total: [(0.5, xi, total + xi) for xi in (-1, 1)])
        else:
            graph = ScenarioGraph.chain(horizon)
        reach = 0.1 + 2 * sigma * math.sqrt(self.duration)
        super().__init__(
            spaces.Box(-np.inf, np.inf, (1,)),
            spaces.Box(-3.0, 3.0, (1,)),
            graph,
            feature_range=[(-reach, 1 + reach)],
            state_names=["reserves"],
            action_names=["borrowing rate"],
        )
        # Each step multiplies a bank's distance from the mean by this.
        if (growth := abs(1 - self.reversion * dt)) > LARGEST ** (1 / horizon):
            raise InputError(
                f"With reversion={self.reversion:g} the reserves grow {growth:.3g} times a step, and overflow. "
                "Keep reversion · duration / horizon between 0 and 2."
            )
        self._square, self._cost, self._slope = self._riccati(horizon)[:, graph.time]

    def _riccati(self, horizon: int) -> Array:
        """P, C and the slope at each time, in V(x) = −P x² + h x + constant and Q = V − C (a − intercept − slope x)².

        None of the three depends on the flow.
        """
        dt, kept = self._dt, 1 - self.reversion * self._dt
        square, cost, slope = table = np.zeros((3, horizon + 1))
        square[-1] = self.terminal_cost / 2
        for time in reversed(range(horizon)):
            later = square[time + 1]
            cost[time] = dt / 2 + later * dt**2
            if not cost[time] > 0:
                raise InputError(
                    f"With kappa={self.kappa:g} and q={self.q:g} the cost has no minimum, so no response is best. "
                    "Raise kappa to q² or more."
                )
            slope[time] = -dt * (self.q + 2 * later * kept) / (2 * cost[time])
            square[time] = self.kappa * dt / 2 + later * kept**2 - cost[time] * slope[time] ** 2
        return table

    def sample_initial(self, count: int, rng: np.random.Generator) -> Array:
        return rng.random((count, 1))

    def summarise(self, node: int, states: Array, actions: Array) -> float:
        return float(states.mean())

    def reward(self, node: int, states: Array, actions: Array, crowd: float) -> Array:
        gap, rate = crowd - states[:, 0], actions[:, 0]
        if self.scenarios.time[node] == self.horizon:
            return np.asarray(-self.terminal_cost * gap**2 / 2)
        return np.asarray((rate * (self.q * gap - rate / 2) - self.kappa * gap**2 / 2) * self._dt)

    def step(
        self, node: int, shock: int | None, states: Array, actions: Array, crowd: float, rng: np.random.Generator
    ) -> Array:
        noise = self._common * (shock or 0) + self._private * rng.standard_normal(states.shape)
        return np.asarray(states + (self.reversion * (crowd - states) + actions) * self._dt + noise)

    def statistics(self, node: int, states: Array, actions: Array) -> dict[str, float]:
        return {"mean reserves": float(states.mean()), "standard deviation": float(states.std())}

    def exact_response(self, crowds: Sequence[float]) -> ExactResponse | None:
        """Compute the best response by the discrete Riccati recursion, with the bounds on actions ignored.

        Args:
            crowds: The crowd's mean reserves at each node.

        Returns:
            The response, which is linear in the reserves, together with its regret. With a discount there is none.
        """
        if self.discount != 1:
            return None
        graph, dt, cost, slope = self.scenarios, self._dt, self._cost, self._slope
        linear, intercept = self.terminal_cost * np.array(crowds, dtype=float), np.zeros(graph.n_nodes)
        for node in reversed(np.flatnonzero(graph.time < self.horizon).tolist()):
            # The expected slope of the next value, where the bank's own part of the move ends at 0.
            mean, pull = crowds[node], 0.0
            for edge in graph.edges_from(node):
                child, shift = graph.child[edge], self.reversion * dt * mean + self._common * (graph.shock[edge] or 0)
                pull += graph.edge_probability[edge] * (linear[child] - 2 * self._square[child] * shift)
            intercept[node] = dt * (self.q * mean + pull) / (2 * cost[node])
            linear[node] = self.kappa * dt * mean + pull * (1 - self.reversion * dt)
            linear[node] += 2 * cost[node] * intercept[node] * slope[node]
        return linear_response(cost, intercept, slope)

    def closed_form_policy(self) -> Callable[[ArrayLike], Array]:
        """Compute the equilibrium a = k(t) (m − x), under which only the common noise moves the mean m.

        Returns:
            A function from rows `[node, x]`, in shape (count, 2), to actions in shape (count, 1).
        """
        self._require_no_discount()
        means = 0.5 + self._common * np.array([total or 0 for total in self.scenarios.summary])
        return linear_policy(-self._slope * means, self._slope)
