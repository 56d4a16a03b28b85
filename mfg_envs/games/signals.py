"""Games whose players see only signals of their state."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_probability
from mfg_envs.finite.signals import SignalGame
from mfg_envs.game import Game
from mfg_envs.games.sis import SIS


def with_signals(game: Game, signals: ArrayLike, signal_names: Sequence[str] | None = None) -> SignalGame:
    """Hide a finite game's state from its players, who see a private signal of it at each time.

    A player knows the node, and all its own past signals and actions. It sees neither its state nor its rewards, and a
    deviator knows no more than any other player. The rules still read the crowd over the true states.

    Args:
        game: A finite game with a horizon.
        signals: The probability of each signal in each state, in shape (states, signals).
        signal_names: A distinct name for each signal, for tables and pictures.

    Returns:
        A finite game whose states are the histories of signals and actions, and whose rewards are their means under a
        player's belief. Its attribute `plain` is `game`, and `histories` says which history each state is.

    Raises:
        InputError: If the game has no horizon, merges paths of its common noise, has tolls or a mask that depends on
            the state, or if its histories are past the limit on cells.
    """
    return SignalGame(game, signals, signal_names)


class SISSymptoms(SignalGame):
    """The epidemic of `SIS`, in which people know only their symptoms, and not whether they are infected.

    - **States.** The true states are susceptible and infected. At each time a player shows a symptom or none, and the
      game's states are its histories of symptoms and actions, as in `with_signals`.
    - **Actions.** Action 0 goes out, and action 1 keeps distance.
    - **Dynamics.** A susceptible player who goes out is infected with probability `infection` times the share of the
      crowd that is infected. An infected player becomes susceptible again with probability `recovery`.
    - **Reward.** A player pays 1 at each time while infected, and `distance_cost` for keeping distance. It does not see
      what it pays.
    - **Start.** A share `infected` of the crowd is infected.
    - **Common noise.** There is none.
    - **Statistics.** `share_infected` is the share of the crowd that is truly infected.
    - **Source.** The epidemic is from Cui and Koeppl (2021), *Approximately Solving Mean Field Games via
      Entropy-Regularized Deep Reinforcement Learning*. The symptoms are this package's own.

    Args:
        horizon: The last time. Each further step makes four times as many histories.
        infected: The share of the crowd that is infected at time 0.
        infection: The infection rate, from 0 to 1.
        recovery: The probability of recovering in one step.
        distance_cost: The cost of keeping distance for one step.
        false_alarm: The probability that a susceptible player shows a symptom.
        sensitivity: The probability that an infected player shows one.
    """

    def __init__(
        self,
        horizon: int = 7,
        infected: float = 0.6,
        infection: float = 0.81,
        recovery: float = 0.3,
        distance_cost: float = 0.5,
        false_alarm: float = 0.1,
        sensitivity: float = 0.7,
    ) -> None:
        chances = as_probability("false_alarm", false_alarm), as_probability("sensitivity", sensitivity)
        epidemic = SIS(horizon, infected, infection, recovery, distance_cost)
        super().__init__(epidemic, [[1 - chance, chance] for chance in chances], ("no symptom", "symptom"))
