"""Reward centring: a wrapper that makes a game easier for a network and changes no best response."""

from collections.abc import Mapping
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from numpy.typing import ArrayLike

from mfg_envs.arrays import Array
from mfg_envs.envs.crowd_paths import CrowdEpisodes, CrowdPaths
from mfg_envs.envs.env import GameEnv
from mfg_envs.envs.episodes import Info
from mfg_envs.envs.layers import AnyEnv, ManyEnv, SingleEnv
from mfg_envs.errors import InputError

# Rewards older than this many, at one node, fade.
_MEMORY = 4096
# The mean over all paths counts as this many rewards of one path.
_PRIOR = 64


class RewardStatistics:
    """The running mean of the sampled rewards at each node, and their spread about those means.

    No action changes the next node, so subtracting a baseline by node keeps the order of all policies. Pass one object
    to each round's `centre_rewards` to keep what it has seen. That function also gives it its size.

    Attributes:
        mean: The mean reward at each node, in shape (nodes,).
        count: The number of rewards behind each mean, in shape (nodes,). It is capped, so that old rewards fade.
        variance: Two numbers: the mean square of the centred rewards, and the number of rewards behind it.
    """

    def __init__(self) -> None:
        self.mean, self.count = np.zeros(0), np.zeros(0)
        self.variance = np.zeros(2)

    @property
    def scale(self) -> float:
        """The standard deviation of the centred rewards, or 1 while that is 0."""
        return float(np.sqrt(self.variance[0])) or 1.0

    def centre(self, nodes: Array, rewards: Array, ends: Array | None = None, discount: float = 1.0) -> Array:
        """Update the statistics with a batch of rewards, and centre that batch.

        Args:
            nodes: The node at which each reward was paid, in shape (batch,).
            rewards: The rewards, in shape (batch,).
            ends: Where the nodes are times and players may leave: whose episodes end, in shape (batch,). They pay the
                means of all later times at once, so that leaving is worth what it was.
            discount: The discount of those means.

        Returns:
            Each reward less its node's mean and divided by `scale`, in shape (batch,).
        """
        size = len(self.mean)
        seen = np.bincount(nodes, minlength=size)
        self.count = np.minimum(self.count + seen, np.maximum(seen, _MEMORY))
        self.mean += np.bincount(nodes, rewards - self.mean[nodes], size) / np.maximum(self.count, 1)
        centred = rewards - self.mean[nodes]
        if ends is not None:
            for index in np.flatnonzero(ends):
                later = self.mean[nodes[index] + 1 :]
                centred[index] -= later @ discount ** np.arange(1, len(later) + 1)
        if len(centred):
            count = self.variance[1] = min(self.variance[1] + len(centred), max(len(centred), 16 * _MEMORY))
            self.variance[0] += (centred @ centred - len(centred) * self.variance[0]) / count
        return np.asarray(centred / self.scale)

    def state_dict(self) -> dict[str, Array]:
        """Give the statistics for a checkpoint.

        Returns:
            Copies of `mean`, `count` and `variance`, by name.
        """
        return {name: value.copy() for name, value in vars(self).items()}

    def load_state_dict(self, state: Mapping[str, ArrayLike]) -> None:
        """Restore the statistics from a checkpoint.

        Args:
            state: What `state_dict` returned.
        """
        self.mean, self.count, self.variance = (np.array(state[key]) for key in ("mean", "count", "variance"))


class _Baselines:
    """Call `note_places` before a step, and `centre` with that step's rewards."""

    def __init__(self, env: AnyEnv, statistics: RewardStatistics | None) -> None:
        if not isinstance(inner := env.unwrapped, GameEnv):
            raise InputError(f"centre_rewards needs an environment from make_env or make_vec_env; got {env!r}")
        self._episodes, self.statistics = inner.episodes, statistics or RewardStatistics()
        self._paths: CrowdPaths | None = None
        if len(self.statistics.mean) != (size := inner.game.scenarios.n_nodes):
            self.statistics.load_state_dict({"mean": np.zeros(size), "count": np.zeros(size), "variance": [0.0, 0]})

    def note_places(self) -> None:
        self._nodes = self._episodes.nodes.copy()
        if isinstance(self._episodes, CrowdEpisodes):
            self._copies = self._episodes.copies.copy()

    def centre(self, running: Array | slice, rewards: Array, ends: Array) -> Array:
        """The centred rewards of the running episodes."""
        episodes, rewards = self._episodes, rewards[running]
        if isinstance(episodes.crowd, CrowdPaths):
            rewards = self._less_offsets(episodes.crowd, self._copies[running], rewards)
        leaving = (ends[running], episodes.game.discount) if episodes.players_leave else ()
        return self.statistics.centre(self._nodes[running], rewards, *leaving)

    def _less_offsets(self, paths: CrowdPaths, copies: Array, rewards: Array) -> Array:
        """Subtract how far the rewards on each path lie from those of all paths. New paths start that afresh."""
        if paths is not self._paths:
            self._paths, self._by_copy = paths, np.zeros((2, len(paths.flow)))
            self._by_node = np.zeros((2, paths.game.scenarios.n_nodes))
        nodes = paths.forest.node[copies]
        for (total, count), index in ((self._by_copy, copies), (self._by_node, nodes)):
            np.add.at(total, index, rewards)
            np.add.at(count, index, 1)
        (total, count), mean = self._by_copy[:, copies], np.divide(*self._by_node[:, nodes])
        # A reward is left out of its own baseline, and the mean of few others is shrunk towards that of all paths.
        return np.asarray(rewards - (total - rewards - (count - 1) * mean) / (count - 1 + _PRIOR))


class CentredRewards(gymnasium.Wrapper[object, object, object, object], gymnasium.utils.RecordConstructorArgs):
    def __init__(self, env: SingleEnv, statistics: RewardStatistics | None = None) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        self._baselines, self._running = _Baselines(env, statistics), True
        self.statistics = self._baselines.statistics

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[object, Info]:
        self._running = True
        return self.env.reset(seed=seed, options=options)

    def step(self, action: object) -> tuple[object, SupportsFloat, bool, bool, Info]:
        self._baselines.note_places()
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self._running:  # Else it was the step on which an Autoreset wrapper restarts.
            reward = self._baselines.centre(slice(None), np.array([reward]), np.array([terminated])).item()
        self._running = not (terminated or truncated)
        return observation, reward, terminated, truncated, info


class CentredVectorRewards(VectorWrapper):
    def __init__(self, env: ManyEnv, statistics: RewardStatistics | None = None) -> None:
        super().__init__(env)
        self._baselines, self._running = _Baselines(env, statistics), np.ones(env.num_envs, dtype=bool)
        self.statistics = self._baselines.statistics
        # TorchRL reads the mode from the outermost layer.
        self.autoreset_mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._restarts_at_once = self.autoreset_mode == AutoresetMode.SAME_STEP

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        self._running |= np.asarray((options or {}).get("reset_mask", True))
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        self._baselines.note_places()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        # A step that only restarts an episode is no sample, and goes on paying 0.
        centred = np.zeros(self.num_envs)
        centred[self._running] = self._baselines.centre(self._running, rewards, terminated)
        self._running = ~(terminated | truncated) | self._restarts_at_once
        return observations, centred, terminated, truncated, info


def centre_rewards(env: AnyEnv, statistics: RewardStatistics | None = None) -> Any:
    """Wrap an environment so that its rewards have the mean 0 at each node, and the standard deviation 1.

    This changes no best response, and makes one far easier for a network to learn. Where a solver with `starts` has
    fixed a batch of paths, each path and time has a mean of its own.

    Args:
        env: A single or a vector environment of a mean field game, wrapped or not.
        statistics: The running statistics to use and update. None starts new ones.

    Returns:
        A wrapper of the same kind as `env`. Its attribute `statistics` holds the statistics.

    Raises:
        InputError: If `env` is no mean field environment.
    """
    return CentredVectorRewards(env, statistics) if isinstance(env, VectorEnv) else CentredRewards(env, statistics)
