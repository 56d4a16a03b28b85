"""The beach bar."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfg_envs._support.checks import as_horizon, as_integer, as_number, as_probability, as_sequence, check_size
from mfg_envs._support.kernels import kernel
from mfg_envs.arrays import Array, Flow, log_density
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_MOVES = np.array([-1, 0, 1])


class Bar(NamedTuple):
    """What is known of the bar. The crowd remembers when it closed, so each closing time has its nodes."""

    is_open: bool = True
    closed_at: int = 0

    def __str__(self) -> str:
        return "open" if self.is_open else f"closed at {self.closed_at}"


class BeachBar(Game):
    """Bathers on a ring want to be near a bar and away from each other.

    - **States.** The place x is one of S = `n_states` places on a ring. μ(x) is the share of the crowd there.
    - **Actions.** The actions 0, 1 and 2 are the moves a = −1, 0 and +1.
    - **Dynamics.** x′ = x + a + ε modulo S. The push ε is −1 or +1, each with probability `noise` / 2, and otherwise 0.
    - **Reward.** r = `attraction` · (1 − d / (S / 2)) − |a| / S − `aversion` · log μ(x), where d is the distance from x
      to the bar round the ring. The first term is 0 once the bar has closed.
    - **Start.** The crowd is uniform, and the bar is open.
    - **Common noise.** On entering a time in `closing_steps`, an open bar closes for good with probability
      `closing_probability`. Without such times there is no common noise.
    - **Source.** The beach bar process of Perrin, Pérolat, Laurière, Geist, Elie and Pietquin (2020), *Fictitious Play
      for Mean Field Games: Continuous Time Analysis and Applications*.

    Args:
        n_states: The number of places on the ring.
        horizon: The last time. None gives the discounted game with no end, in which the bar never closes.
        bar: The place of the bar. None puts it at `n_states // 2`.
        noise: The probability that a push follows the move.
        attraction: The reward for standing at the open bar.
        aversion: The weight of the dislike of crowds. The game is monotone if it is at least 0.
        closing_steps: The times, from 1 to `horizon`, at which the bar may close.
        closing_probability: The probability that an open bar closes at each of those times.
        discount: The discount factor γ. It must be below 1 if `horizon` is None.
    """

    def __init__(
        self,
        n_states: int = 100,
        horizon: int | None = 15,
        bar: int | None = None,
        noise: float = 0.1,
        attraction: float = 5.0,
        aversion: float = 1.0,
        closing_steps: Sequence[int] = (),
        closing_probability: float = 0.5,
        discount: float = 1.0,
    ) -> None:
        size, horizon = as_integer("n_states", n_states, 1), as_horizon(horizon)
        self.bar = size // 2 if bar is None else as_integer("bar", bar, 0, size - 1)
        noise, attraction = as_probability("noise", noise), as_number("attraction", attraction)
        self.log_aversion = self._aversion = as_number("aversion", aversion)
        self.monotone = self._aversion >= 0
        closing = as_probability("closing_probability", closing_probability)
        scenarios = _scenarios(size, horizon, as_sequence("closing_steps", closing_steps), closing)
        ring = Grid((size,), periodic=True, axes=("place",))
        super().__init__(
            np.full(size, 1 / size), len(_MOVES), scenarios, discount, grid=ring, action_names=("left", "stay", "right")
        )

        offset = np.abs(np.arange(size) - self.bar)
        closeness = 1 - np.minimum(offset, size - offset) / (size / 2)
        is_open = np.array([known is None or known.is_open for known in scenarios.summary])
        self._is_open = is_open.astype(np.intp)
        # The reward without the crowd: (closed or open, states, actions).
        self._private = np.outer([0, attraction], closeness)[:, :, None] - np.abs(_MOVES) / size
        neighbours = ring.shifted(_MOVES)
        self._step = Transition(neighbours, neighbours, [noise / 2, 1 - noise, noise / 2])

    def reward(self, nodes: Array, flow: Flow) -> Array:
        reward: Array = self._private.take(self._is_open[nodes], axis=0)
        _charge_crowding(reward, self._aversion, log_density(flow).reshape(reward.shape[:2]))
        return reward

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return self._step


@kernel
def _charge_crowding(reward: Array, aversion: float, log_crowd: Array) -> None:
    """`reward -= aversion * log_crowd[:, :, None]`, which NumPy does slowly along so short a last axis."""
    for node in range(reward.shape[0]):
        for x in range(reward.shape[1]):
            cost = aversion * log_crowd[node, x]
            for move in range(len(_MOVES)):
                reward[node, x, move] -= cost


def _scenarios(size: int, horizon: int | None, steps: Sequence[object], closing: float) -> ScenarioGraph:
    if not steps:
        check_size((horizon or 0) + 1, size, len(_MOVES))
        return ScenarioGraph.chain(horizon)
    if horizon is None:
        raise InputError(f"closing_steps needs a horizon; got {steps} with horizon=None")
    times = {as_integer("Each of closing_steps", step, 1, horizon) for step in steps}
    closed = sum(horizon + 1 - time for time in times) if 0 < closing < 1 else 0
    check_size(horizon + 1 + closed, size, len(_MOVES))

    def branches(time: int, bar: Bar) -> list[tuple[float, bool, Bar]]:
        if bar.is_open and time + 1 in times:
            return [(1 - closing, False, bar), (closing, True, Bar(False, time + 1))]
        return [(1.0, False, bar)]

    return ScenarioGraph.grow(horizon, Bar(), branches)
