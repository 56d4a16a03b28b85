"""What a player sees in a game from `with_signals`. All of it is a function of its node and its history."""

import numpy as np
from gymnasium import spaces

from mfg_envs.arrays import Array, Flow
from mfg_envs.encodings import node_features
from mfg_envs.finite.signals import SignalGame


class SignalObserver:
    """Rows [node, last action, last signal]. Before the first action, that entry is the number of actions."""

    kind = "signal"

    def __init__(self, game: SignalGame) -> None:
        self._histories, sizes = game.histories, [game.shape[0], game.n_actions + 1, game.signals.shape[1]]
        self.space: spaces.Space[Array] = spaces.MultiDiscrete(sizes)

    def observe(self, nodes: Array, states: Array, crowds: Flow, rows: Array) -> Array:
        last = self._histories.last_action[nodes, states], self._histories.last_signal[nodes, states]
        return np.column_stack([nodes, *last]).astype(np.int64)


class HistoryObserver:
    """Time and the common noise, and then a one-hot signal and action for each step back. Those before time 0 are 0.

    The latest come first, so that a weight means the same at every time.
    """

    def __init__(self, kind: str, game: SignalGame) -> None:
        self.kind, self._histories, self._time = kind, game.histories, game.scenarios.time
        self._of_node, self._n_signals = node_features(game.scenarios), game.signals.shape[1]
        self._steps = (int(self._time[-1]) + 1, self._n_signals + game.n_actions)
        size = self._of_node.shape[1] + self._steps[0] * self._steps[1]
        self.space: spaces.Space[Array] = spaces.Box(-1.0, 1.0, (size,), np.float32)

    def observe(self, nodes: Array, states: Array, crowds: Flow, rows: Array) -> Array:
        histories, now, players = self._histories, self._of_node[nodes], np.arange(len(nodes))
        past = np.zeros((len(nodes), *self._steps), dtype=np.float32)
        for back in range(self._time[nodes].max(initial=0) + 1):
            past[players, back, histories.last_signal[nodes, states]] = 1
            players, nodes, states = (each[nodes > 0] for each in (players, nodes, states))
            past[players, back, self._n_signals + histories.last_action[nodes, states]] = 1
            nodes, states = histories.node_before[nodes], histories.before[nodes, states]
        return np.concatenate([now, past.reshape(len(past), -1)], axis=1)
