"""The library's Q-learners, with an ε-greedy choice that each of many episodes makes for itself."""

from typing import Any

import numpy as np
import sb3_contrib
import stable_baselines3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import obs_as_tensor

from mfg_envs.arrays import Array


class _ExploresByEpisode:
    """Each episode has its own rate of exploration. The rates are spread evenly round the algorithm's.

    The library tosses one coin for all episodes. Ours keep the same time, so at many times a short round would see
    only greedy actions, or only random ones. And at any one rate that tries enough actions, no episode gets far.
    """

    def _sample_action(
        self: Any, learning_starts: int, action_noise: object = None, n_envs: int = 1
    ) -> tuple[Array, Array]:
        mean = 1.0 if self.num_timesteps < learning_starts else self.exploration_rate
        rates = mean + min(mean, 1 - mean) * ((2 * np.arange(n_envs) + 1) / n_envs - 1)
        with torch.no_grad():  # `predict` would take twice as long, to check what the rollout has already settled.
            greedy = self.policy(obs_as_tensor(self._last_obs, self.device), deterministic=True).cpu().numpy()
        random = self.action_space.np_random
        actions = np.where(random.random(n_envs) < rates, random.integers(self.action_space.n, size=n_envs), greedy)
        return actions, actions


class DQN(_ExploresByEpisode, stable_baselines3.DQN):
    pass


class QRDQN(_ExploresByEpisode, sb3_contrib.QRDQN):
    pass


#: The class that is built in place of the library's. A user's own subclass explores as they wrote it.
IN_PLACE_OF: dict[type[BaseAlgorithm], type[BaseAlgorithm]] = {stable_baselines3.DQN: DQN, sb3_contrib.QRDQN: QRDQN}
