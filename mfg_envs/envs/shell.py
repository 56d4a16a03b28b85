"""The one shell, single and vector, that makes Gymnasium environments of each kind of game's episodes.

A kind of game subclasses `Episodes`, and says how a batch of players starts, moves and observes. The shells add seeds,
autoreset, time limits, `info`, rendering and the count of steps. An environment's class joins a kind with a shell.
"""

import copy
import math
import os
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, check_cells
from mfg_envs.arrays import Array
from mfg_envs.envs.conventions import (
    NOT_RUNNING,
    Info,
    Options,
    as_autoreset_mode,
    as_render_mode,
    as_seed,
    as_step_limit,
    as_writable_spec,
    new_metadata,
)
from mfg_envs.envs.counting import StepTotal
from mfg_envs.errors import InputError

#: The frozen form of a crowd, which an environment's constructor takes.
Frozen = TypeVar("Frozen")


class Observes(Protocol):
    """All that a shell knows of a kind of observation."""

    @property
    def kind(self) -> str: ...
    @property
    def space(self) -> spaces.Space[Array]: ...


class Episodes(ABC, Generic[Frozen]):
    """A batch of players in a crowd that does not react. Each episode may end at a time of its own."""

    np_random: np.random.Generator
    metadata: dict[str, object]
    #: The steps after which an episode is truncated, or −1.
    step_limit = -1
    #: Whether an episode may terminate before the horizon, after which its player earns 0.
    players_leave = False
    #: What one episode of a vector weighs against the limit on cells, besides its observation.
    _cells_per_episode = 0

    def __init__(self, n_nodes: int, discount: float, observer: Observes, render_mode: str | None) -> None:
        self.discount, self._observes, self.render_mode = discount, observer, as_render_mode(render_mode)
        self._n_nodes, self._is_seeded = n_nodes, False
        self._steps, self._total = 0, StepTotal()
        self._spec: EnvSpec | None = None
        # The process in which this object last drew. A copy has none.
        self._process: int | None = os.getpid()
        # From `env_factory`: the key of the seeds that it takes until its user gives one.
        self._seed_key: int | None = None

    # What a kind of game gives. `episodes` and `running` hold a boolean for each episode.

    @abstractmethod
    def set_crowd(self, crowd: Frozen) -> None:
        """Play against a crowd that a solver has already frozen.

        Args:
            crowd: The form that the constructor takes: a `FrozenMDP`, a `FrozenCrowd`, `CrowdPaths`, or for a simulator
                a flow.
        """

    @abstractmethod
    def _allocate(self, count: int) -> spaces.Space[Any]:
        """Make room for `count` episodes, and return a new action space for one of them."""

    @abstractmethod
    def _checked(self, actions: ArrayLike, name: str) -> Array:
        """An action for each episode. `name` is for the refusal."""

    @abstractmethod
    def _start(self, episodes: Array, options: Options) -> None:
        """Start these episodes, of which there is at least one."""

    def _start_after_step(self, episodes: Array) -> None:
        """Start the episodes that the last `_advance` left out."""
        self._start(episodes, None)

    @abstractmethod
    def _advance(self, actions: Array, running: Array | None) -> tuple[Array, Array, Array]:
        """Step the running episodes, or for None all. Gives rewards, `terminated` and `truncated`: 0 for the others."""

    @abstractmethod
    def _observe(self) -> Array:
        """A new array of what each player sees now."""

    @abstractmethod
    def _current_nodes(self) -> Array:
        """A new array of each episode's node."""

    def _info(self, episodes: Array | None = None) -> Info:
        """In a vector's form, the `info` of these episodes, or of all."""
        return {}

    def _frames(self) -> tuple[Array, ...]:
        """A picture of each episode."""
        raise NotImplementedError

    @abstractmethod
    def _single_maker(self) -> "Callable[[], SingleShell[Frozen]]":
        """A picklable function that makes single environments with the present crowd and these observations."""

    # What both shells share

    @property
    def steps_taken(self) -> int:
        """The transitions that this object has drawn. A step that only restarts an episode does not count."""
        return self._steps

    @steps_taken.setter
    def steps_taken(self, steps: int) -> None:  # Compiled agents add theirs here.
        self._total.count[0] += max(int(steps) - self._steps, 0)
        self._steps = int(steps)

    @property
    def steps_in_all(self) -> int:
        """`steps_taken`, and the steps of all copies of this environment and of what `env_factory` makes from it.

        Copies that were pickled count from any process of this machine. So do those in a forked process, once this has
        been read before the fork.
        """
        return self._total.read()

    @property
    def spec(self) -> EnvSpec | None:
        """How Gymnasium makes this environment again."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = as_writable_spec(spec)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_process": None}

    def _seed_for_reset(self, seed: int | None) -> int | None:
        """`seed`, checked. A copy of an environment that was never seeded gets a new one, and so draws of its own."""
        has_given_generator = vars(self).get("_np_random_seed") == -1  # Gymnasium's mark of `env.np_random = ...`.
        self._is_seeded |= seed is not None or has_given_generator
        if self._is_seeded or self._process == os.getpid():
            return as_seed(seed)
        self._process = os.getpid()
        return self._fresh_seed()

    def _fresh_seed(self) -> int:
        if self._seed_key is None:
            return secrets.randbits(32)  # A user's simulator may take no more.
        return int(np.random.SeedSequence([self._seed_key, self._total.claim(self._seed_key)]).generate_state(1)[0])


class SingleShell(Episodes[Frozen], gymnasium.Env[Array, Any]):
    """One episode at a time, as a batch of one."""

    metadata = new_metadata()  # `gymnasium.make` reads the class's.

    def _open(self) -> None:
        """The constructor's last step."""
        self.metadata = copy.deepcopy(self.metadata)
        self.observation_space, self.action_space = self._observes.space, self._allocate(1)
        self._is_running = False

    def _join(self, total: StepTotal, seed_key: int) -> None:
        """Count into a factory's total, and take seeds that follow from its key."""
        self._total, self._seed_key, self._process = total, seed_key, None
        self.action_space.seed(self._fresh_seed())

    def _single_info(self) -> Info:
        return {key: np.asarray(values)[0] for key, values in self._info().items() if not key.startswith("_")}

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[Array, Info]:
        """Start an episode, by default at time 0 and in a state that is drawn from the game's start.

        Args:
            seed: The seed of all draws from now on. None keeps the present generator.
            options: The key `"node"` starts at that node, and `"state"` in that state. With a node alone, the state is
                drawn from the flow there. An environment of `make_crowd_env` refuses both.

        Returns:
            The first observation, and `info`.
        """
        super().reset(seed=self._seed_for_reset(seed))
        self._start(_THE_ONE, options)
        self._is_running = True
        return self._observe()[0], self._single_info()

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, Info]:
        """Take an action, earn the reward of the present node, and move to the next.

        Args:
            action: An integer from 0 for `Discrete` actions, where a masked one is taken as the first legal one. Else
                numbers in shape (action dimension,), which are clipped to the action space.

        Returns:
            The observation, the undiscounted reward, `terminated`, `truncated` and `info`. In a game with a mask,
            `info["action_mask"]` marks the legal actions.

        Raises:
            InputError: If an action has the wrong form.
            ResetNeeded: If no episode is running.
        """
        actions = self._checked([action], "action")  # type: ignore[arg-type]
        if not self._is_running:
            raise ResetNeeded(NOT_RUNNING)
        rewards, terminated, truncated = self._advance(actions, None)
        self._steps += 1
        self._total.count[0] += 1
        ends = terminated.item(), truncated.item()
        self._is_running = not any(ends)
        return self._observe()[0], rewards.item(), *ends, self._single_info()

    def render(self) -> Any:
        """Draw the crowd, with the player as a red dot.

        Returns:
            An RGB image in shape (height, width, 3), or None without a `render_mode`.
        """
        return self._frames()[0] if self.render_mode else None


_THE_ONE = np.ones(1, dtype=bool)


class VectorShell(Episodes[Frozen], VectorEnv[Array, Array, Array]):
    """Many episodes side by side."""

    def _open(self, num_envs: int, autoreset_mode: AutoresetMode | str, max_episode_steps: int | None = None) -> None:
        """The constructor's last step."""
        self.num_envs = count = as_integer("num_envs", num_envs, 1)
        seen = self.single_observation_space = self._observes.space
        check_cells("num_envs", environments=count, numbers=math.prod(seen.shape or ()) + self._cells_per_episode)
        self.autoreset_mode = as_autoreset_mode(autoreset_mode)
        self.metadata = {**new_metadata(), "autoreset_mode": self.autoreset_mode}
        self._max_episode_steps = limit = as_step_limit(max_episode_steps)
        if limit is not None:
            self.step_limit = limit if self.step_limit < 0 else min(limit, self.step_limit)
        self.single_action_space = self._allocate(count)
        self.observation_space = batch_space(seen, count)
        self.action_space = batch_space(self.single_action_space, count)
        self._is_over, self._n_over, self._has_started = np.zeros(count, dtype=bool), 0, False
        # The calls of `step` so far, and their number when each episode began.
        self._clock, self._began = 0, np.zeros(count, dtype=np.int64)

    @property
    def nodes(self) -> Array:
        """The node of the scenario graph at which each episode stands, in shape (num_envs,)."""
        return self._current_nodes()

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[Array, Info]:
        """Start the episodes, by default at time 0 and in states that are drawn from the game's start.

        Args:
            seed: The seed of all draws from now on. None keeps the present generator.
            options: The key `"node"` starts at that node, and `"state"` in that state. With a node alone, the state is
                drawn from the flow there. An environment of `make_crowd_env` refuses both. The key `"reset_mask"`, with
                booleans in shape (num_envs,), restarts only those episodes. The first reset starts them all.

        Returns:
            The observations, with a row for each episode, and `info`.
        """
        others, everyone = dict(options or {}), np.ones(self.num_envs, dtype=bool)
        mask = np.asarray(others.pop("reset_mask", everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans; got {mask.dtype} {mask.shape}")
        super().reset(seed=self._seed_for_reset(seed))
        self._restart(mask if self._has_started else everyone, others)
        self._has_started = True
        return self._observe(), self._info()

    def _restart(self, episodes: Array, options: Options) -> None:
        if np.count_nonzero(episodes):
            self._start(episodes, options)
            self._began[episodes], self._is_over = self._clock, self._is_over & ~episodes
            self._n_over = int(np.count_nonzero(self._is_over))

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, Info]:
        """Take one step in every episode. A finished one restarts as `autoreset_mode` says.

        Args:
            actions: For `Discrete` actions, integers in shape (num_envs,), where a masked one is taken as the first
                legal one. Else numbers in shape (num_envs, action dimension), which are clipped to the action space.

        Returns:
            The observations with a row for each episode, then the undiscounted rewards, `terminated` and `truncated`,
            each in shape (num_envs,), and `info`. In a game with a mask, `info["action_mask"]` marks the legal actions.

        Raises:
            InputError: If an action has the wrong form.
            ResetNeeded: If no episode is running.
        """
        checked, n_over = self._checked(actions, "actions"), self._n_over
        if not self._has_started:
            raise ResetNeeded(NOT_RUNNING)
        if n_over and self.autoreset_mode is not AutoresetMode.NEXT_STEP:
            raise ResetNeeded('An episode has ended: call reset(options={"reset_mask": finished}) before step()')
        rewards, terminated, truncated = self._advance(checked, ~self._is_over if n_over else None)
        self._steps += self.num_envs - n_over
        self._total.count[0] += self.num_envs - n_over
        self._clock += 1
        if n_over:
            self._start_after_step(self._is_over)
            self._began[self._is_over] = self._clock
        if self.step_limit > 0:
            truncated |= self._began <= self._clock - self.step_limit
        self._is_over = terminated | truncated
        self._n_over = int(np.count_nonzero(self._is_over))
        final = self._restart_at_once() if self._n_over and self.autoreset_mode is AutoresetMode.SAME_STEP else {}
        return self._observe(), rewards, terminated, truncated, final | self._info()

    def _restart_at_once(self) -> Info:
        """Restart the finished episodes, and return what the mode "SameStep" reports of them."""
        finished, seen, last = self._is_over, self._observe(), np.full(self.num_envs, None, dtype=object)
        for index in np.flatnonzero(finished):
            last[index] = seen[index]
        info = self._info(finished)
        self._restart(finished, None)
        return {"final_obs": last, "_final_obs": finished, "final_info": info, "_final_info": finished.copy()}

    def render(self) -> tuple[Any, ...] | None:
        """Draw the crowd of each episode, with its player as a red dot.

        Returns:
            A tuple of RGB images in shape (height, width, 3), or None without a `render_mode`.
        """
        return self._frames() if self.render_mode else None
