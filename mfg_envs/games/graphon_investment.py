"""Firms that compete in quality with their neighbours on a network."""

import numpy as np

from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Array, Flow
from mfg_envs.games.graphon import Graphon, GraphonGame
from mfg_envs.scenarios import ScenarioGraph

_QUALITIES = np.arange(10.0)
_PRICE, _COSTS = 0.3, np.array([0, 2.0])


class GraphonInvestment(GraphonGame):
    """Firms invest in the quality of a product, which earns less where their neighbours' quality is high.

    - **States.** A firm has a label α that never changes, and a quality x from 0 to 9. It feels G(y), the mean over the
      labels β of W(α, β) μ(y | β).
    - **Actions.** Action 0 waits, and action 1 invests.
    - **Dynamics.** Investing raises the quality by 1 with probability (9 − x) / 10. Otherwise it stays as it is.
    - **Reward.** A firm earns 0.3 x / (1 + Σ y G(y)), and pays 2 for investing.
    - **Start.** All labels are equally likely, and every firm has the quality 0.
    - **Common noise.** There is none.
    - **Statistics.** `mean_quality` is the mean of x over the whole crowd.
    - **Source.** Cui and Koeppl (2022), *Learning Graphon Mean Field Games and Approximate Nash Equilibria*.

    Args:
        graphon: W(α, β). "uniform-attachment" is 1 − max(α, β), "ranked-attachment" is 1 − α β, and "erdos-renyi" is
            1/2. It may also be a function of two arrays of labels.
        n_labels: The number of labels, which are evenly spaced from 0 to 1.
        horizon: The last time. Rewards are paid at the times 0 to `horizon`.
    """

    def __init__(self, graphon: str | Graphon = "uniform-attachment", n_labels: int = 101, horizon: int = 49) -> None:
        super().__init__(
            (_QUALITIES == 0).astype(float),
            2,
            ScenarioGraph.chain(as_integer("horizon", horizon, 0)),
            graphon,
            n_labels,
            state_axis="quality",
            action_names=("wait", "invest"),
        )

    def local_reward(self, nodes: Array, neighbourhood: Array) -> Array:
        profit = _PRICE * _QUALITIES / (1 + neighbourhood @ _QUALITIES)[:, :, None]
        return np.stack([profit - cost for cost in _COSTS], axis=-1)

    def local_transition(self, node: int, shock: object, neighbourhood: Array) -> Array:
        success = (9 - _QUALITIES) / 10
        return np.stack([np.eye(len(success)), np.diag(1 - success) + np.diag(success[:-1], 1)], axis=1)

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        return {"mean_quality": flow @ np.tile(_QUALITIES, len(self.labels))}
