"""An economy of savers who cannot insure their income."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mfg_envs._support.checks import as_integer, as_number, as_positive, as_probability, check_size
from mfg_envs.arrays import Array, Flow, Policy, as_distributions, as_floats
from mfg_envs.discretisation import savings_transition
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.games.steady_state import SteadyState, steady_state, utility
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_INCOMES, _INCOME_CHANGES = (0.1, 1.0), ((0.9, 0.1), (0.1, 0.9))
_MIN_CAPITAL = 0.1
# The highest levels of wealth that are tried, in units of the mean income.
_TOPS = 50.0 * 2 ** np.arange(8)
# A limit of the grid matters once it holds this share of the households.
_NOTICEABLE = 0.01


class Aiyagari(Game):
    """Households save against the loss of their income, and their savings set the interest rate.

    - **States.** A state is an income z, and a wealth k on a grid from 0 to `max_wealth`. Its index is the
      income's index · `n_wealth` + the wealth's index.
    - **Actions.** An action is one of `n_amounts` amounts to save, and leaves the wealth k′. They run from 0 to
      `max_wealth`, so their range never binds. The middle one is what such a household saves in the steady state, which
      the constructor works out by the endogenous grid method. The others lie at geometrically growing distances from
      it, so a small shock is resolved as well as a large one. With `n_amounts=None`, as in `Aiyagari-v0`, the action is
      the index of k′ on the grid. That is less accurate, but it gives a learner no hint of the answer.
    - **Dynamics.** The wealth k′ is split between the two nearest levels so that its mean is kept, and the income
      follows `income_changes`. Without a horizon the crowd is stationary: the flow is the policy's long run.
    - **Reward.** r = (c^(1 − σ) − 1) / (1 − σ), which is log c for σ = 1. Consumption is c = w z + (1 + i) k − k′, and
      below c = 0.01 the utility is continued along its tangent. With K = max(mean wealth, 0.1), the long-run mean
      income L, the productivity Z and α = `capital_share`, the interest rate is i = α Z (K / L)^(α − 1) −
      `depreciation`, and the wage is w = (1 − α) Z (K / L)^α. At a horizon, a household also earns the value that k′
      has in the steady state of the last productivity.
    - **Start.** The long run is taken from the uniform distribution, and a player starts from that long run. With a
      horizon, the crowd starts from the steady state of `productivity`.
    - **Common noise.** There is none.
    - **Statistics.** They are `mean_wealth`, `interest_rate` and `wage`.
    - **Warnings.** A run warns if over 1% of the households are held by `max_wealth` or `max_saving`, or if none saves.
    - **Equilibrium.** The interest rate is 2.2002% in `Aiyagari-v1`, and 2.1847% in `Aiyagari-v0`.
    - **Source.** After Aiyagari (1994), *Uninsured Idiosyncratic Risk and Aggregate Saving*.

    Args:
        n_wealth: The number of levels of wealth.
        max_wealth: The highest level. None takes 50 mean incomes, and doubles that while it holds over 0.01% of the
            households in the first or the last steady state.
        discount: The households' discount factor γ, below 1.
        capital_share: The exponent α of capital in production.
        depreciation: The share of capital that wears out in one step.
        incomes: The levels of income, in rising order.
        income_changes: The probabilities in shape (incomes, next incomes), as from `rouwenhorst`.
        risk_aversion: σ, from 0.1 to 20, or from 0 with `n_amounts=None`.
        grid_power: The levels of wealth are `max_wealth` · xᵖ for evenly spaced x. A power p of 2 puts more near 0.
        max_saving: The most by which wealth can rise in one step, or None for no limit.
        n_amounts: The number of amounts, which must be odd. None keeps the next wealth on the grid, which a subclass
            needs if it overrides `reward`, `transition` or `action_mask`.
        productivity: Z in the steady state.
        horizon: The last time of a transition, or None for the steady state.
        productivity_path: Z at the times 0, 1 and so on, which comes as a surprise at time 0. The last one stays for
            good. It needs a horizon.

    Attributes:
        next_wealth: k′, in shape (states, actions).
    """

    monotone = False

    def __init__(
        self,
        n_wealth: int = 200,
        max_wealth: float | None = None,
        discount: float = 0.96,
        capital_share: float = 0.33,
        depreciation: float = 0.05,
        incomes: Sequence[float] | Array = _INCOMES,
        income_changes: Sequence[Sequence[float]] | Array = _INCOME_CHANGES,
        risk_aversion: float = 1.0,
        grid_power: float = 2.0,
        max_saving: float | None = None,
        n_amounts: int | None = 51,
        productivity: float = 1.0,
        horizon: int | None = None,
        productivity_path: Sequence[float] | Array | None = None,
    ) -> None:
        size, pay = as_integer("n_wealth", n_wealth, 2), as_floats("incomes", incomes)
        if pay.ndim != 1 or not (len(pay) and pay[0] >= 0 and 0 < pay[-1] < np.inf and (np.diff(pay) > 0).all()):
            raise InputError(f"incomes must be a list of numbers that rise from 0 or more; got {incomes!r}")
        count = len(pay)
        n_actions = size if n_amounts is None else as_integer("n_amounts", n_amounts, 3)
        if n_amounts is not None and n_actions % 2 == 0:
            raise InputError(f"n_amounts must be odd, so that one lies in the middle; got {n_amounts}")
        if n_amounts is None and horizon is not None:
            raise InputError("A horizon needs savings between grid points: give n_amounts, or use Aiyagari-v1")
        for rule in () if n_amounts is None else ("reward", "transition", "action_mask"):
            if getattr(type(self), rule) is not getattr(Aiyagari, rule):
                raise InputError(
                    f"{type(self).__name__} overrides {rule}, but the amounts and the steady state are worked out for "
                    "Aiyagari's own rules. Pass n_amounts=None, or write the economy with savings_transition."
                )
        scenarios, steady = ScenarioGraph.chain(horizon), as_positive("productivity", productivity)
        check_size(scenarios.n_nodes, count * size, n_actions)
        self._productivity = _as_path(productivity_path, steady, scenarios)
        changes = as_distributions("income_changes", income_changes, ("income", "next income"), (count, count))
        # A lazy chain has the same long run, and never cycles.
        shares = np.linalg.matrix_power((np.eye(count) + changes) / 2, 2**24).sum(axis=0)
        self._labour = as_positive("The long-run mean of incomes", float(shares @ pay / shares.sum()))
        self._capital_share = as_probability("capital_share", capital_share)
        self._depreciation = as_probability("depreciation", depreciation)
        self._risk_aversion = as_number("risk_aversion", risk_aversion, 0 if n_amounts is None else 0.1, 20)
        self._max_saving = np.inf if max_saving is None else as_positive("max_saving", max_saving)
        if (discount := as_probability("discount", discount)) == 1:
            raise InputError("discount must be below 1, or the economy has no steady state; got 1")

        income, level = np.divmod(np.arange(count * size), size)
        self._income, start = pay[income], np.full(count * size, 1 / (count * size))
        spacing = np.linspace(1e-300, 1, size) ** (as_number("grid_power", grid_power, 0.1, 10) - 1)
        for top in self._labour * _TOPS if max_wealth is None else [as_positive("max_wealth", max_wealth)]:
            self._levels = np.linspace(0, top, size) * spacing
            self._wealth = self._levels[level]
            needed = set() if n_amounts is None else {steady, self._productivity[-1]}
            states = {each: self._steady_state(each, changes, discount) for each in needed}
            if all(each.crowd[level == size - 1].sum() <= _NOTICEABLE**2 for each in states.values()):
                break

        if n_amounts is None:
            values, self.next_wealth = self._levels, np.broadcast_to(self._levels, (count * size, size))
            # An afterstate is the present income with the next wealth.
            afterstates = size * income[:, None] + np.arange(size)
            self._step = Transition(afterstates, level[:, None] + size * np.arange(count), changes, income)
        else:
            values, saved = np.linspace(-1, 1, n_actions), states[steady].saved[:, None]
            room = np.where(values < 0, saved, np.minimum(self._wealth + self._max_saving, top)[:, None] - saved)
            # The finest step shrinks with the number of amounts, as the ratio between two steps does.
            finest = states[steady].consumed[:, None] / n_actions**2
            self.next_wealth = np.maximum(saved + finest * np.sinh(values * np.arcsinh(room / finest)), 0)
            self._step = step = savings_transition(self._levels, self.next_wealth, changes)
            later = states[self._productivity[-1]].values[step.successors]
            self._last_values = discount * (step.probabilities * later).sum(axis=1)[step.row]
            start = start if horizon is None else states[steady].crowd
        self._has_amounts = n_amounts is not None
        grid = Grid((count, size), axes=("income", "wealth"), ticks=(tuple(pay), tuple(self._levels)))
        super().__init__(
            start, n_actions, scenarios, discount, grid=grid, stationary=horizon is None, action_values=values
        )

    def action_mask(self) -> Array:
        # Rounding must not mask a saving of exactly the limit.
        return np.asarray(self.next_wealth - self._wealth[:, None] <= self._max_saving + 1e-9)

    def reward(self, nodes: Array, flow: Flow) -> Array:
        table = np.empty((len(nodes), *self.next_wealth.shape))
        for index, node in enumerate(nodes):  # One at a time, they stay in the processor's cache.
            cash = self._cash(flow[index] @ self._wealth, self._productivity[node])
            table[index] = utility(cash[:, None] - self.next_wealth, self._risk_aversion)
            if node == self.horizon:
                table[index] += self._last_values
        return table

    def guess_equilibrium(self) -> Policy | None:
        middle = np.arange(self.n_actions) == self.n_actions // 2
        return np.broadcast_to(middle.astype(float), self.shape) if self._has_amounts else None

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return self._step

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        mean_wealth = flow @ self._wealth
        interest, wage = self._prices(mean_wealth, self._productivity[nodes])
        return {"mean_wealth": mean_wealth, "interest_rate": interest, "wage": wage}

    def caveats(self, flow: Flow, policy: Policy) -> list[str]:
        mass, rise = np.einsum("ns,nsa->sa", flow, policy) / len(flow), self.next_wealth - self._wealth[:, None]
        is_capped, most = self.next_wealth >= self._levels[-1] - 1e-9, rise.max(1, where=self.action_mask(), initial=0)
        at_cap, at_limit = mass[is_capped].sum(), mass[~is_capped & (rise >= most[:, None] - 1e-9)].sum()
        found = []
        if at_cap > _NOTICEABLE:
            found.append(
                f"{at_cap:.0%} of the households are at the cap on wealth. If this flow is an equilibrium, raise "
                "max_wealth."
            )
        if mass[rise > 0].sum() < _NOTICEABLE**2:
            is_barred = self._max_saving < self._levels[1]
            cause = "max_saving is less than a step of the grid. Raise it"
            coarse = "the grid may be too coarse for that. Raise n_wealth or grid_power"
            found.append(f"Nobody saves: {cause if is_barred else coarse}.")
        elif at_limit > _NOTICEABLE:
            found.append(
                f"{at_limit:.0%} of the households save all they may. If this flow is an equilibrium, raise max_saving."
            )
        return found

    def _steady_state(self, productivity: float, changes: Array, discount: float) -> SteadyState:
        most, cash_at = self._wealth + self._max_saving, partial(self._cash, productivity=productivity)
        return steady_state(self._levels, changes, discount, self._risk_aversion, most, cash_at)

    def _cash(self, mean_wealth: float, productivity: float) -> Array:
        interest, wage = self._prices(mean_wealth, productivity)
        return np.asarray(wage * self._income + (1 + interest) * self._wealth)

    def _prices(self, mean_wealth: Array | float, productivity: Array | float) -> tuple[Array, Array]:
        """The interest rate and the wage."""
        capital, share = np.maximum(mean_wealth, _MIN_CAPITAL) / self._labour, self._capital_share
        output = productivity * capital**share
        return share * output / capital - self._depreciation, (1 - share) * output


def _as_path(given: object, steady: float, scenarios: ScenarioGraph) -> Array:
    """The productivity at each time."""
    path, times = as_floats("productivity_path", [steady] if given is None else given), scenarios.n_nodes
    if given is not None and scenarios.horizon is None:
        raise InputError("productivity_path needs a horizon")
    if path.ndim != 1 or not (0 < len(path) <= times and (path > 0).all() and np.isfinite(path).all()):
        raise InputError(f"productivity_path must list positive numbers, for at most the {times} times from 0 on")
    return np.pad(path, (0, times - len(path)), mode="edge")
