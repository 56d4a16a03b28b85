"""An economy of savers who cannot insure their income."""

import numpy as np

from mfg_envs._support.checks import as_integer, as_positive, as_probability, check_size
from mfg_envs.arrays import Array, Flow
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_INCOMES = np.array([0.1, 1.0])
_INCOME_CHANGES = np.array([[0.9, 0.1], [0.1, 0.9]])
_LABOUR = 0.55  # The mean income in the long run.
_MAX_SAVING, _MIN_CAPITAL, _MIN_CONSUMPTION = 2.5, 0.1, 0.01


class Aiyagari(Game):
    """Households save against the loss of their income, and their savings set the interest rate.

    - **States.** A state is an income z of 0.1 or 1, and a wealth k on an even grid from 0 to `max_wealth`. Its index
      is the income's index · `n_wealth` + the wealth's index.
    - **Actions.** The action is the index of the next wealth k′. It is masked if k′ > k + 2.5.
    - **Dynamics.** The wealth becomes k′, and the income changes with probability 0.1. There is no horizon, and the
      crowd is stationary: the flow is the policy's long-run distribution.
    - **Reward.** r = log c, where consumption is c = w z + (1 + i) k − k′. Below c = 0.01 the logarithm is continued
      along its tangent. With K = max(mean wealth, 0.1) and α = `capital_share`, the interest rate is i = α
      (K / 0.55)^(α − 1) − `depreciation`, and the wage is w = (1 − α) (K / 0.55)^α.
    - **Start.** The long run is taken from the uniform distribution, and a player starts from that long run.
    - **Common noise.** There is none.
    - **Statistics.** They are `mean_wealth`, `interest_rate` and `wage`.
    - **Equilibrium.** At the defaults the mean wealth is 5.35282, and the interest rate is 2.1847%.
    - **Source.** After Aiyagari (1994), *Uninsured Idiosyncratic Risk and Aggregate Saving*.

    Args:
        n_wealth: The number of levels of wealth, which is also the number of actions.
        max_wealth: The highest level.
        discount: The households' discount factor γ, below 1.
        capital_share: The exponent α of capital in production.
        depreciation: The share of capital that wears out in one step.
    """

    def __init__(
        self,
        n_wealth: int = 100,
        max_wealth: float = 20.0,
        discount: float = 0.96,
        capital_share: float = 0.33,
        depreciation: float = 0.05,
    ) -> None:
        size = as_integer("n_wealth", n_wealth, 2)
        check_size(1, 2 * size, size)
        self._levels = np.linspace(0, as_positive("max_wealth", max_wealth), size)
        self._capital_share = as_probability("capital_share", capital_share)
        self._depreciation = as_probability("depreciation", depreciation)
        super().__init__(
            np.full(2 * size, 1 / (2 * size)),
            size,
            ScenarioGraph.chain(None),
            discount,
            grid=Grid((2, size), axes=("income", "wealth"), ticks=(tuple(_INCOMES), tuple(self._levels))),
            stationary=True,
            action_values=self._levels,
        )

        income, level = np.divmod(np.arange(2 * size), size)
        self._income, self._wealth = _INCOMES[income], self._levels[level]
        # An afterstate is the present income with the next wealth.
        afterstates = size * income[:, None] + np.arange(size)
        self._step = Transition(afterstates, level[:, None] + [0, size], _INCOME_CHANGES, income)

    def action_mask(self) -> Array:
        # Rounding must not mask a saving of exactly the limit.
        return np.asarray(self._levels - self._wealth[:, None] <= _MAX_SAVING + 1e-9)

    def reward(self, nodes: Array, flow: Flow) -> Array:
        interest, wage = self._prices(flow @ self._wealth)
        cash = wage[:, None] * self._income + (1 + interest[:, None]) * self._wealth
        consumption = cash[:, :, None] - self._levels
        floored = np.maximum(consumption, _MIN_CONSUMPTION)
        return np.asarray(np.log(floored) + (consumption - floored) / _MIN_CONSUMPTION)

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return self._step

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        mean_wealth = flow @ self._wealth
        interest, wage = self._prices(mean_wealth)
        return {"mean_wealth": mean_wealth, "interest_rate": interest, "wage": wage}

    def _prices(self, mean_wealth: Array) -> tuple[Array, Array]:
        """The interest rate and the wage."""
        capital, share = np.maximum(mean_wealth, _MIN_CAPITAL) / _LABOUR, self._capital_share
        return share * capital ** (share - 1) - self._depreciation, (1 - share) * capital**share
