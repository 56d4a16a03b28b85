"""An epidemic on a network."""

import numpy as np

from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Array, Flow
from mfg_envs.games.graphon import Graphon, GraphonGame
from mfg_envs.scenarios import ScenarioGraph

_INFECTION, _RECOVERY = 0.8, 0.2
_REWARDS = -np.add.outer([0, 2], [0, 0.5])
# The moves of a player who has no infected neighbour.
_SAFE_MOVES = np.array([[[1, 0]] * 2, [[_RECOVERY, 1 - _RECOVERY]] * 2])


class GraphonSIS(GraphonGame):
    """An epidemic without immunity spreads over a network, in which some players have more neighbours than others.

    - **States.** A player has a label α that never changes, and is susceptible or infected. It feels G(infected), the
      mean over the labels β of W(α, β) μ(infected | β).
    - **Actions.** Action 0 goes out, and action 1 takes a precaution.
    - **Dynamics.** A susceptible player who goes out is infected with probability 0.8 G(infected), and one who takes
      the precaution stays healthy. An infected player recovers with probability 0.2.
    - **Reward.** A player pays 2 at each time while infected, and 0.5 for the precaution.
    - **Start.** All labels are equally likely, and half of each is infected.
    - **Common noise.** There is none.
    - **Statistics.** `share_infected` is the share of the whole crowd that is infected.
    - **Source.** Cui and Koeppl (2022), *Learning Graphon Mean Field Games and Approximate Nash Equilibria*. Their
      pictures come from a softened solver, and so differ from a Nash equilibrium.

    Args:
        graphon: W(α, β). "uniform-attachment" is 1 − max(α, β), "ranked-attachment" is 1 − α β, and "erdos-renyi" is
            1/2. It may also be a function of two arrays of labels.
        n_labels: The number of labels, which are evenly spaced from 0 to 1.
        horizon: The last time. Rewards are paid at the times 0 to `horizon`.
    """

    monotone = False

    def __init__(self, graphon: str | Graphon = "uniform-attachment", n_labels: int = 101, horizon: int = 49) -> None:
        super().__init__(
            [0.5, 0.5],
            2,
            ScenarioGraph.chain(as_integer("horizon", horizon, 0)),
            graphon,
            n_labels,
            state_names=("susceptible", "infected"),
            action_names=("go out", "take a precaution"),
            crowd_in_transitions=True,
        )

    def local_reward(self, nodes: Array, neighbourhood: Array) -> Array:
        return np.asarray(_REWARDS[None, None])

    def local_transition(self, node: int, shock: object, neighbourhood: Array) -> Array:
        moves, risk = _SAFE_MOVES[None].repeat(len(neighbourhood), axis=0), _INFECTION * neighbourhood[:, 1]
        moves[:, 0, 0, 0], moves[:, 0, 0, 1] = 1 - risk, risk
        return moves

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        return {"share_infected": flow[:, 1::2].sum(axis=1)}
