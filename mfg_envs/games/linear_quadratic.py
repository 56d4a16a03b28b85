"""The linear-quadratic game and its closed form."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_flag, as_integer, as_number, as_positive, as_sequence, check_cells, check_size
from mfg_envs._support.kernels import kernel
from mfg_envs.arrays import Array, Flow, Policy, read_only
from mfg_envs.errors import InputError
from mfg_envs.finite.exact.induction import push
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_CUT = 3.0
_DIGITS = 12  # Positions that agree to this many decimals differ by rounding only.


class LinearQuadratic(Game):
    """Players on a line pay for their effort and for their distance from the crowd's mean.

    - **States.** State i is the position x = i − `half_width`. m is the crowd's mean position.
    - **Actions.** Action k is the control a = k − `max_action`.
    - **Dynamics.** x′ = x + (`reversion` · (m − x) + a) `dt` + `sigma` √`dt` (ρ ξ + √(1 − ρ²) ε), rounded to the
      nearest position of the grid. Here ρ is `rho`, and ε is the player's own standard normal, cut at ±3.
    - **Reward.** r = (−a² / 2 + `q` a (m − x) − `kappa` (m − x)² / 2) `dt` before the horizon, and
      r = −`terminal_cost` · (m − x)² / 2 at it.
    - **Start.** The crowd is a sum of Gaussian bells, one at each of `centres`.
    - **Common noise.** The shock ξ is −1 or +1 with equal probability. There is none if `rho` is 0.
    - **Statistics.** `mean_position` is m, and `standard_deviation` is the crowd's spread round it.
    - **Source.** Perrin, Pérolat, Laurière, Geist, Elie and Pietquin (2020), *Fictitious Play for Mean Field Games:
      Continuous Time Analysis and Applications*, who put on a grid the model of Carmona, Fouque and Sun (2015), *Mean
      Field Games and Systemic Risk*.

    Args:
        half_width: The largest position. There are 2 · `half_width` + 1 states.
        max_action: The largest control. There are 2 · `max_action` + 1 actions.
        horizon: The number of steps.
        dt: The length of one step.
        sigma: The volatility of the private and the common noise together.
        reversion: The rate at which a player drifts towards the mean.
        q: The weight of the reward for steering towards the mean.
        kappa: The weight of the running cost of the distance from the mean.
        terminal_cost: The weight of that cost at the horizon.
        centres: The positions of the initial bells.
        spread: The standard deviation of each bell.
        rho: The weight ρ of the common noise, from −1 to 1.
        recombine: Whether to keep one node for each time and sum of shocks. That approximates the full tree of the
            common noise, which doubles at every step.

    Attributes:
        positions: The position of each state, in shape (states,).
        actions: The control of each action, in shape (actions,).
    """

    monotone = False

    def __init__(
        self,
        half_width: int = 50,
        max_action: int = 37,
        horizon: int = 30,
        dt: float = 0.1,
        sigma: float = 3.0,
        reversion: float = 1.0,
        q: float = 0.01,
        kappa: float = 0.5,
        terminal_cost: float = 1.0,
        centres: Sequence[float] = (-20.0, 20.0),
        spread: float = 4.0,
        rho: float = 0.0,
        recombine: bool = True,
    ) -> None:
        half_width = as_integer("half_width", half_width, 0)
        max_action = as_integer("max_action", max_action, 0)
        self.dt, self.reversion = as_positive("dt", dt), as_number("reversion", reversion)
        self.q, self.kappa = as_number("q", q), as_number("kappa", kappa)
        self.terminal_cost = as_number("terminal_cost", terminal_cost)
        rho, step_noise = as_number("rho", rho, -1, 1), as_number("sigma", sigma, 0) * math.sqrt(self.dt)
        self._common, self._private = step_noise * rho, step_noise * math.sqrt(1 - rho**2)
        self._reach = math.ceil(_CUT * self._private + 0.5)
        size, n_actions = 2 * half_width + 1, 2 * max_action + 1
        check_cells("The transition", states=size, actions=n_actions, outcomes=2 * self._reach + 1)
        scenarios = _scenarios(
            as_integer("horizon", horizon, 0), rho != 0, as_flag("recombine", recombine), size, n_actions
        )
        self.positions = np.arange(-half_width, half_width + 1.0)
        self.actions = np.arange(-max_action, max_action + 1.0)
        initial = _bells(self.positions, centres, as_positive("spread", spread))
        grid = Grid((size,), origin=-half_width, axes=("position",))
        names = [f"{action:g}" for action in self.actions]
        super().__init__(initial, n_actions, scenarios, crowd_in_transitions=True, grid=grid, action_names=names)

        # The crowd and the shock shift every afterstate alike, and where one lands depends only on its
        # place within a cell. So a whole table needs a few rows of normal probabilities.
        aims = (1 - self.reversion * self.dt) * self.positions[:, None] + self.actions * self.dt + half_width
        afterstates, self._row = np.unique(aims.round(_DIGITS), return_inverse=True)
        self._cell = np.floor(afterstates).astype(np.int64)
        self._fractions, self._law = np.unique((afterstates - self._cell).round(_DIGITS), return_inverse=True)
        self._shifted: dict[int, Transition] = {}

    def reward(self, nodes: Array, flow: Flow) -> Array:
        gap = (flow @ self.positions)[:, None] - self.positions
        running = (self.scenarios.time[nodes] != self.horizon)[:, None] * self.dt
        # A product of (1, a, a²) with its coefficients writes the large table once.
        constant = -np.where(running > 0, self.kappa * running, self.terminal_cost) * gap**2 / 2
        coefficients = np.stack(np.broadcast_arrays(constant, self.q * running * gap, -running / 2), axis=-1)
        return np.asarray(coefficients @ self.actions ** np.arange(3)[:, None])

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        mean = flow @ self.positions
        variance = np.maximum(flow @ self.positions**2 - mean**2, 0)
        return {"mean_position": mean, "standard_deviation": np.sqrt(variance)}

    def transition(self, node: int, shock: float | None, density: Array) -> Transition:
        shift = self.reversion * self.dt * float(density.dot(self.positions)) + self._common * (shock or 0)
        cells = math.floor(shift + 0.5)
        probabilities = np.empty((len(self._fractions), 2 * self._reach + 2))
        _landing_probabilities(self._fractions, shift - cells + self._reach, self._private, probabilities)
        if cells not in self._shifted:
            window = np.arange(probabilities.shape[1]) - self._reach + cells
            successors = np.clip(self._cell[:, None] + window, 0, self.n_states - 1)
            step = Transition(self._row.reshape(self.shape[1:]), successors, probabilities, self._law)
            self._shifted[cells] = step
        return self._shifted[cells].with_probabilities(probabilities)

    def riccati(self, time: int) -> float:
        """Evaluate the closed-form solution η of the Riccati equation of the game in continuous time and space.

        Args:
            time: The step, from 0 to the horizon.

        Returns:
            η at the moment `time` · `dt`.

        Raises:
            InputError: If (`reversion` + `q`)² + `kappa` − `q`² is not above 0.
        """
        drift, cost, end = self.reversion + self.q, self.kappa - self.q**2, self.terminal_cost
        if drift**2 + cost <= 0:
            raise InputError("The closed form needs (reversion + q)² + kappa − q² above 0")
        root = math.sqrt(drift**2 + cost)
        up, down = root - drift, -root - drift
        decay = math.exp(-2 * root * (self.scenarios.time[-1] - time) * self.dt)
        above = cost * (1 - decay) + end * (up - down * decay)
        return float(above / (up * decay - down + end * (1 - decay)))

    def closed_form_policy(self) -> Policy:
        """Put the equilibrium a = (q + η)(m − x) of the continuous game on this game's grid.

        Each control is rounded to the nearest action, and m comes from the policy's own flow. The rounding makes it
        only an approximate equilibrium here.

        Returns:
            A deterministic policy, in shape (nodes, states, actions).
        """
        graph = self.scenarios
        policy, flow = np.zeros(self.shape), np.zeros(self.shape[:2])
        flow[0] = self.initial
        for node, density in enumerate(read_only(flow)):
            gap = density @ self.positions - self.positions
            wanted = (self.q + self.riccati(graph.time[node])) * gap
            policy[node, np.arange(self.n_states), np.abs(wanted[:, None] - self.actions).argmin(axis=1)] = 1
            for edge in graph.edges_from(node):
                step = self.transition(node, graph.shock[edge], density)
                push(step, density, read_only(policy[node]), graph.edge_share[edge], flow[graph.child[edge]])
        return policy


@kernel
def _landing_probabilities(fractions: Array, shift: float, scale: float, probabilities: Array) -> None:
    """probabilities[i, k]: the chance that fractions[i] + shift + scale · ε rounds to k."""
    inside = math.erf(_CUT / math.sqrt(2))
    for i in range(probabilities.shape[0]):
        below = 0.0
        for k in range(probabilities.shape[1]):
            border = k + 0.5 - fractions[i] - shift
            if scale == 0 and abs(border) < 1e-9:
                upto = 0.5
            elif abs(border) >= _CUT * scale:
                upto = 1.0 if border > 0 else 0.0
            else:
                upto = 0.5 + math.erf(border / scale / math.sqrt(2)) / (2 * inside)
            probabilities[i, k] = max(upto - below, 0.0)
            below = upto


def _bells(positions: Array, centres: ArrayLike, spread: float) -> Array:
    means = np.array([as_number("Each of centres", each) for each in as_sequence("centres", centres)])
    mass = np.exp(-((positions[:, None] - means) ** 2) / (2 * spread**2)).sum(axis=1)
    if not mass.sum() > 0:
        raise InputError(f"centres must put some mass on the grid of ±{positions[-1]:g}; got {centres!r}")
    return np.asarray(mass / mass.sum())


def _scenarios(horizon: int, noisy: bool, recombine: bool, size: int, n_actions: int) -> ScenarioGraph:
    if not noisy:
        check_size(horizon + 1, size, n_actions)
        return ScenarioGraph.chain(horizon)
    if recombine:
        check_size((horizon + 1) * (horizon + 2) // 2, size, n_actions)
        return ScenarioGraph.grow(horizon, 0, lambda _, total: [(0.5, xi, total + xi) for xi in (-1, 1)])
    check_size(2 ** (min(horizon, 99) + 1) - 1, size, n_actions)
    return ScenarioGraph.grow(horizon, (), lambda _, past: [(0.5, xi, (*past, xi)) for xi in (-1, 1)])
