"""An economy of savers who cannot insure their income."""

from collections.abc import Sequence

import numpy as np

from mfg_envs._support.checks import as_integer, as_number, as_positive, as_probability, check_size
from mfg_envs.arrays import Array, Flow, Policy, as_distributions, as_floats
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_INCOMES, _INCOME_CHANGES = (0.1, 1.0), ((0.9, 0.1), (0.1, 0.9))
_MIN_CAPITAL, _MIN_CONSUMPTION = 0.1, 0.01
# A limit of the grid matters once it holds this share of the households.
_NOTICEABLE = 0.01


class Aiyagari(Game):
    """Households save against the loss of their income, and their savings set the interest rate.

    - **States.** A state is an income z, and a wealth k on a grid from 0 to `max_wealth`. Its index is the
      income's index · `n_wealth` + the wealth's index.
    - **Actions.** The action is the index of the next wealth k′. It is masked if k′ > k + `max_saving`.
    - **Dynamics.** The wealth becomes k′, and the income follows `income_changes`. There is no horizon, and the
      crowd is stationary: the flow is the policy's long-run distribution.
    - **Reward.** r = (c^(1 − σ) − 1) / (1 − σ), which is log c for σ = 1. Consumption is c = w z + (1 + i) k − k′, and
      below c = 0.01 the utility is continued along its tangent. With K = max(mean wealth, 0.1), the long-run mean
      income L and α = `capital_share`, the interest rate is i = α (K / L)^(α − 1) − `depreciation`, and the wage is
      w = (1 − α) (K / L)^α.
    - **Start.** The long run is taken from the uniform distribution, and a player starts from that long run.
    - **Common noise.** There is none.
    - **Statistics.** They are `mean_wealth`, `interest_rate` and `wage`.
    - **Warnings.** A run warns if over 1% of the households are held by `max_wealth` or `max_saving`, or if none saves.
    - **Equilibrium.** At the defaults the mean wealth is 5.35282, and the interest rate is 2.1847%.
    - **Source.** After Aiyagari (1994), *Uninsured Idiosyncratic Risk and Aggregate Saving*.

    Args:
        n_wealth: The number of levels of wealth, which is also the number of actions.
        max_wealth: The highest level.
        discount: The households' discount factor γ, below 1.
        capital_share: The exponent α of capital in production.
        depreciation: The share of capital that wears out in one step.
        incomes: The levels of income, in rising order.
        income_changes: The probabilities in shape (incomes, next incomes), as from `rouwenhorst`.
        risk_aversion: σ, from 0 to 20.
        grid_power: The levels of wealth are `max_wealth` · xᵖ for evenly spaced x. A power p of 2 puts more near 0.
        max_saving: The most by which wealth can rise in one step, or None for no limit.
    """

    def __init__(
        self,
        n_wealth: int = 100,
        max_wealth: float = 20.0,
        discount: float = 0.96,
        capital_share: float = 0.33,
        depreciation: float = 0.05,
        incomes: Sequence[float] | Array = _INCOMES,
        income_changes: Sequence[Sequence[float]] | Array = _INCOME_CHANGES,
        risk_aversion: float = 1.0,
        grid_power: float = 1.0,
        max_saving: float | None = 2.5,
    ) -> None:
        size, pay = as_integer("n_wealth", n_wealth, 2), as_floats("incomes", incomes)
        if pay.ndim != 1 or not (len(pay) and pay[0] >= 0 and 0 < pay[-1] < np.inf and (np.diff(pay) > 0).all()):
            raise InputError(f"incomes must be a list of numbers that rise from 0 or more; got {incomes!r}")
        count = len(pay)
        check_size(1, count * size, size)
        changes = as_distributions("income_changes", income_changes, ("income", "next income"), (count, count))
        # A lazy chain has the same long run, and never cycles.
        shares = np.linalg.matrix_power((np.eye(count) + changes) / 2, 2**24).sum(axis=0)
        self._labour = as_positive("The long-run mean of incomes", float(shares @ pay / shares.sum()))
        top, power = as_positive("max_wealth", max_wealth), as_number("grid_power", grid_power, 0.1, 10)
        self._levels = np.linspace(0, top, size) * np.linspace(1e-300, 1, size) ** (power - 1)
        self._capital_share = as_probability("capital_share", capital_share)
        self._depreciation = as_probability("depreciation", depreciation)
        self._risk_aversion = as_number("risk_aversion", risk_aversion, 0, 20)
        self._max_saving = np.inf if max_saving is None else as_positive("max_saving", max_saving)
        super().__init__(
            np.full(count * size, 1 / (count * size)),
            size,
            ScenarioGraph.chain(None),
            discount,
            grid=Grid((count, size), axes=("income", "wealth"), ticks=(tuple(pay), tuple(self._levels))),
            stationary=True,
            action_values=self._levels,
        )

        income, level = np.divmod(np.arange(count * size), size)
        self._income, self._wealth = pay[income], self._levels[level]
        # An afterstate is the present income with the next wealth.
        afterstates = size * income[:, None] + np.arange(size)
        self._step = Transition(afterstates, level[:, None] + size * np.arange(count), changes, income)

    def action_mask(self) -> Array:
        # Rounding must not mask a saving of exactly the limit.
        return np.asarray(self._levels - self._wealth[:, None] <= self._max_saving + 1e-9)

    def reward(self, nodes: Array, flow: Flow) -> Array:
        interest, wage = self._prices(flow @ self._wealth)
        cash = wage[:, None] * self._income + (1 + interest[:, None]) * self._wealth
        consumption = cash[:, :, None] - self._levels
        floored, power = np.maximum(consumption, _MIN_CONSUMPTION), 1 - self._risk_aversion
        utility = np.expm1(power * np.log(floored)) / power if power else np.log(floored)
        return np.asarray(utility + (consumption - floored) / _MIN_CONSUMPTION**self._risk_aversion)

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return self._step

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        mean_wealth = flow @ self._wealth
        interest, wage = self._prices(mean_wealth)
        return {"mean_wealth": mean_wealth, "interest_rate": interest, "wage": wage}

    def caveats(self, flow: Flow, policy: Policy) -> list[str]:
        mass, legal = flow[0, :, None] * policy[0], self.action_mask()
        at_cap, at_limit = mass[:, -1].sum(), mass[:, :-1][legal[:, :-1] & ~legal[:, 1:]].sum()
        found = []
        if at_cap > _NOTICEABLE:
            found.append(
                f"{at_cap:.0%} of the households are at the cap on wealth. At an equilibrium, raise max_wealth."
            )
        if mass[self._levels > self._wealth[:, None]].sum() < _NOTICEABLE**2:
            is_barred = self._max_saving < self._levels[1]
            cause = "max_saving is less than a step of the grid. Raise it"
            coarse = "the grid may be too coarse for that. Raise n_wealth or grid_power"
            found.append(f"Nobody saves: {cause if is_barred else coarse}.")
        elif at_limit > _NOTICEABLE:
            found.append(f"{at_limit:.0%} of the households save all they may. At an equilibrium, raise max_saving.")
        return found

    def _prices(self, mean_wealth: Array) -> tuple[Array, Array]:
        """The interest rate and the wage."""
        capital, share = np.maximum(mean_wealth, _MIN_CAPITAL) / self._labour, self._capital_share
        return share * capital ** (share - 1) - self._depreciation, (1 - share) * capital**share
