"""What every round logs about the current policy. All of it is exact, and none of it reaches an agent."""

import numpy as np

from mfg_envs.arrays import Array, Flow, Policy, read_only
from mfg_envs.game import Game
from mfg_envs.kernels import summing_kernel
from mfg_envs.mdp import FrozenMDP


@summing_kernel
def _gaps(first: Array, second: Array, weight: Array) -> tuple[float, float]:
    """The largest absolute difference, and their sum with a weight on each row."""
    largest = total = 0.0
    for i in range(first.shape[0]):
        row = 0.0
        for k in range(first.shape[1]):
            gap = abs(first[i, k] - second[i, k])
            largest, row = max(largest, gap), row + gap
        total += weight[i] * row
    return largest, total


def node_shares(weight: Array) -> Array:
    """Weights that average over time, and within a time over the common noise."""
    return read_only(weight / weight.sum())


def flow_distance(first: Flow, second: Flow, shares: Array) -> float:
    """The total variation distance between two flows, averaged over the nodes."""
    return _gaps(read_only(first), read_only(second), shares)[1] / 2


class Yardstick:
    """Measures one policy after another. `own` is the game frozen at the last one's own flow."""

    own: FrozenMDP

    def __init__(self, game: Game) -> None:
        self._game, self._shares = game, node_shares(game.scenarios.probability)
        self._mass = game.population_mass.tolist()
        self._values: Array | None = None

    def measure(self, policy: Policy) -> dict[str, float]:
        self.own = FrozenMDP.at_own_flow(self._game, policy)
        earned, best = self.own.returns(policy)
        gains = [top - got for top, got in zip(best, earned, strict=True)]
        values = self.own.values().state
        row = {
            "exploitability": sum(map(float.__mul__, gains, self._mass)),
            "return": sum(map(float.__mul__, earned, self._mass)),
            "value_change": 0.0 if self._values is None else _gaps(values, self._values, self._shares)[0],
        }
        self._values = values
        if len(gains) > 1:
            row |= {f"exploitability_{name}": gain for name, gain in zip(self._game.populations, gains, strict=True)}
        return row

    def bellman_residual(self, values: Array) -> float:
        """The mean absolute residual of `values` where the crowd is. Elsewhere a learner has no samples."""
        return float(self._shares @ (np.abs(self.own.bellman_residual(values)) * self.own.flow).sum(axis=1))
