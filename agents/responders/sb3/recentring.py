"""Keeps all the rewards in a replay buffer in one unit, and about one baseline."""

from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from mfg_envs import RewardStatistics
from mfg_envs.arrays import Array
from mfg_envs.envs.episodes import Episodes


class Recentring(BaseCallback):
    """After each rollout, centres the buffer's rewards again, by the statistics of what the buffer then holds.

    A running mean rises as the policy improves. So a reward that is centred once, when it is paid, looks better than
    the same reward paid later, and the critic leads the actor back to what it did before.
    """

    model: Any

    def __init__(self, episodes: Episodes[Any]) -> None:
        super().__init__()
        self._episodes = episodes

    def _on_training_start(self) -> None:
        shape = self.model.replay_buffer.rewards.shape
        self._nodes, self._rewards = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        self._next_nodes = self._episodes.nodes.copy()

    def add_rewards(self, rewards: Array) -> Array:
        """The environment passes its rewards through here, before they are centred."""
        row = self.model.replay_buffer.pos
        self._nodes[row], self._rewards[row] = self._next_nodes, rewards
        return rewards

    def _on_step(self) -> bool:
        self._next_nodes = self._episodes.nodes.copy()
        return True

    def _on_rollout_end(self) -> None:
        buffer, game, statistics = self.model.replay_buffer, self._episodes.game, RewardStatistics()
        held, zeros = slice(buffer.size()), np.zeros(game.scenarios.n_nodes)
        statistics.load_state_dict({"mean": zeros, "count": zeros, "variance": np.zeros(2)})
        ends = (buffer.dones[held] > buffer.timeouts[held]).ravel() if self._episodes.players_leave else None
        centred = statistics.centre(self._nodes[held].ravel(), self._rewards[held].ravel(), ends, game.discount)
        buffer.rewards[held] = centred.reshape(-1, buffer.n_envs)
