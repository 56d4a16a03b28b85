"""An epidemic without immunity."""

import numpy as np

from mfg_envs._support.checks import as_integer, as_number, as_probability
from mfg_envs.arrays import Array, Flow
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition


class SIS(Game):
    """People choose between going out and keeping their distance in an epidemic without immunity.

    - **States.** State 0 is susceptible, and state 1 is infected. μ(1) is the share of the crowd that is infected.
    - **Actions.** Action 0 goes out, and action 1 keeps distance.
    - **Dynamics.** A susceptible player who goes out is infected with probability β μ(1), and one who keeps distance
      stays healthy. An infected player becomes susceptible again with probability `recovery`. The infection rate β is
      `infection`.
    - **Reward.** A player pays 1 at each time while infected, and `distance_cost` for keeping distance.
    - **Start.** A share `infected` of the crowd is infected.
    - **Common noise.** There is none.
    - **Statistics.** `share_infected` is μ(1).
    - **Source.** Cui and Koeppl (2021), *Approximately Solving Mean Field Games via Entropy-Regularized Deep
      Reinforcement Learning*.

    Args:
        horizon: The last time. Rewards are paid at the times 0 to `horizon`.
        infected: The share of the crowd that is infected at time 0.
        infection: The infection rate β, from 0 to 1.
        recovery: The probability of recovering in one step.
        distance_cost: The cost of keeping distance for one step.
    """

    monotone = False

    def __init__(
        self,
        horizon: int = 50,
        infected: float = 0.6,
        infection: float = 0.81,
        recovery: float = 0.3,
        distance_cost: float = 0.5,
    ) -> None:
        infected = as_probability("infected", infected)
        self.infection = as_probability("infection", infection)
        self.recovery = as_probability("recovery", recovery)
        self._rewards = -np.add.outer([0, 1], [0, as_number("distance_cost", distance_cost)])
        # The afterstates: out while susceptible, distant while susceptible, infected.
        self._step = Transition([[0, 1], [2, 2]], [[0, 1]] * 3, [[1, 0]] * 3)
        scenarios = self.make_scenarios(as_integer("horizon", horizon, 0))
        grid = Grid((2,), names=("susceptible", "infected"))
        super().__init__(
            [1 - infected, infected],
            2,
            scenarios,
            crowd_in_transitions=True,
            grid=grid,
            action_names=("go out", "keep distance"),
        )

    def make_scenarios(self, horizon: int) -> ScenarioGraph:
        """Build the scenario graph. The constructor calls this, and a subclass overrides it to add common noise.

        Args:
            horizon: The last time.

        Returns:
            The graph of time and of the common noise.
        """
        return ScenarioGraph.chain(horizon)

    def infection_rate(self, shock: object) -> float:
        """Give the infection rate β on one step.

        Args:
            shock: The shock on that step's edge of the scenario graph.

        Returns:
            The probability of infection for a player who goes out while the whole crowd is infected.
        """
        return self.infection

    def reward(self, nodes: Array, flow: Flow) -> Array:
        return np.asarray(self._rewards[None])

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        return {"share_infected": flow[:, 1]}

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        risk = min(self.infection_rate(shock) * density[1], 1.0)
        probabilities = np.array([[1 - risk, risk], [1, 0], [self.recovery, 1 - self.recovery]])
        return self._step.with_probabilities(probabilities)
