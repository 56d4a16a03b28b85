"""An epidemic that may suddenly get worse."""

from typing import NamedTuple

from mfg_envs._support.checks import as_probability, check_size
from mfg_envs.games.sis import SIS
from mfg_envs.scenarios import ScenarioGraph


class Outbreak(NamedTuple):
    """What is known of the outbreak. Each time of onset has its own nodes, as it leaves its own crowd."""

    has_begun: bool = False
    onset: int = 0

    def __str__(self) -> str:
        return f"outbreak at {self.onset}" if self.has_begun else "no outbreak"


class SISOutbreak(SIS):
    """The epidemic of `SIS`, in which the disease may suddenly become more infectious.

    - **States.** State 0 is susceptible, and state 1 is infected. μ(1) is the share of the crowd that is infected.
    - **Actions.** Action 0 goes out, and action 1 keeps distance.
    - **Dynamics.** A susceptible player who goes out is infected with probability β μ(1), and one who keeps distance
      stays healthy. An infected player becomes susceptible again with probability `recovery`. The infection rate β is
      `infection` before the outbreak, and `outbreak_infection` from then on.
    - **Reward.** A player pays 1 at each time while infected, and `distance_cost` for keeping distance.
    - **Start.** A share `infected` of the crowd is infected. There is no outbreak yet.
    - **Common noise.** On each step the outbreak begins with probability `outbreak_probability`, and it never ends. The
      higher rate holds on that very step, after everyone has acted.
    - **Statistics.** `share_infected` is μ(1).
    - **Source.** The outbreak is our own addition to the game of Cui and Koeppl (2021), *Approximately Solving Mean
      Field Games via Entropy-Regularized Deep Reinforcement Learning*.

    Args:
        horizon: The last time. Rewards are paid at the times 0 to `horizon`.
        infected: The share of the crowd that is infected at time 0.
        infection: The infection rate before the outbreak, from 0 to 1.
        recovery: The probability of recovering in one step.
        distance_cost: The cost of keeping distance for one step.
        outbreak_infection: The infection rate during the outbreak, from 0 to 1.
        outbreak_probability: The probability that the outbreak begins on a given step, if it has not yet.
    """

    def __init__(
        self,
        horizon: int = 20,
        infected: float = 0.2,
        infection: float = 0.4,
        recovery: float = 0.3,
        distance_cost: float = 0.5,
        outbreak_infection: float = 0.9,
        outbreak_probability: float = 0.1,
    ) -> None:
        self.outbreak_infection = as_probability("outbreak_infection", outbreak_infection)
        self.outbreak_probability = as_probability("outbreak_probability", outbreak_probability)
        super().__init__(horizon, infected, infection, recovery, distance_cost)

    def make_scenarios(self, horizon: int) -> ScenarioGraph:
        chance = self.outbreak_probability
        check_size((horizon + 1) * (horizon + 2) // 2 if 0 < chance < 1 else horizon + 1, 2, 2)

        def branches(time: int, known: Outbreak) -> list[tuple[float, bool, Outbreak]]:
            if known.has_begun:
                return [(1.0, True, known)]
            return [(1 - chance, False, known), (chance, True, Outbreak(True, time + 1))]

        return ScenarioGraph.grow(horizon, Outbreak(), branches)

    def infection_rate(self, shock: object) -> float:
        return self.outbreak_infection if shock else self.infection
