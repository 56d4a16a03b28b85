"""The one Gymnasium environment and the one vector environment, for every kind of game.

Each holds an `Episodes` object, which plays the game. They add seeds, autoreset, time limits and the count of steps.
"""

import os
import secrets
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Array, Batch, take_rows
from mfg_envs.envs.counting import StepCounter
from mfg_envs.envs.episodes import Episodes, Info, Options, Step, TableSpec
from mfg_envs.envs.specs import as_writable_spec
from mfg_envs.errors import InputError, match_name

NOT_RUNNING = "No episode is running: call reset() before step()"


def new_metadata() -> dict[str, Any]:
    """Each environment needs its own, because Gymnasium's vectors and wrappers write into it."""
    return {"render_modes": ["rgb_array"], "render_fps": 8}


def as_render_mode(mode: str | None) -> str | None:
    return None if mode is None else match_name("render_mode", mode, ["rgb_array"])


def as_seed(seed: int | None) -> int | None:
    """Gymnasium takes only Python's own integers."""
    return None if seed is None else as_integer("seed", seed, 0)


class GameEnv:
    """What the single and the vector environment share."""

    np_random: np.random.Generator

    def __init__(self, episodes: Episodes[Any], render_mode: str | None, first_seed: int | None = None) -> None:
        self.episodes, self.discount = episodes, float(episodes.game.discount)
        self.metadata, self.render_mode = new_metadata(), as_render_mode(render_mode)
        #: Where the steps count. A run replaces it by its own.
        self.counter, self._steps = StepCounter(), 0
        self._spec: EnvSpec | None = None
        self._is_seeded, self._first_seed = False, first_seed
        # The process in which this object last drew. A copy has none.
        self._process: int | None = os.getpid()

    @property
    def game(self) -> Any:
        """The game that is played. It cannot be replaced."""
        return self.episodes.game

    @property
    def flow(self) -> Any:
        """The crowd that the player meets, as `set_flow` takes it. It is read-only."""
        return self.episodes.flow

    def set_flow(self, flow: object) -> None:
        """Play against another flow from the next step on. Through wrappers, use `mfg_envs.set_flow`.

        Args:
            flow: The crowd, as `make_env` takes it. It is checked and copied.
        """
        self.episodes.set_crowd(self.episodes.freeze(flow))

    def flow_error(self, flow: object) -> str | None:
        """Try a flow without raising an error, which would kill a worker process.

        Args:
            flow: The crowd, as `set_flow` takes it.

        Returns:
            Why `set_flow` would fail, or None.
        """
        try:
            self.episodes.freeze(flow)
        except Exception as error:  # The game's own rules may raise anything.
            return str(error) if isinstance(error, InputError) else f"The game's rules fail on this flow: {error!r}"
        return None

    @property
    def crowd(self) -> Any:
        """The flow together with the rules' tables for it, as solvers pass it round."""
        return self.episodes.crowd

    def set_crowd(self, crowd: object) -> None:
        """Do what `set_flow` does, with a crowd that a solver has already worked out.

        Args:
            crowd: A flow together with the rules' tables for it. It is neither checked nor copied.
        """
        self.episodes.set_crowd(crowd)

    def observe(self, nodes: ArrayLike, states: ArrayLike) -> Batch:
        """Compute what a player would see at a batch of nodes and states, under the present flow.

        Args:
            nodes: Integers in shape (batch,).
            states: Integers in shape (batch,), or in a continuous game numbers in shape (batch, state dimension).

        Returns:
            The observations, in shape (batch, observation size), or for `"crowd-image"` a dict of such batches.
        """
        return self.episodes.observe(np.asarray(nodes), np.asarray(states))

    def table_spec(self) -> TableSpec | None:
        """Describe the table of a policy. The answer may leave a worker process, and so holds no game.

        Returns:
            Its shape, the discount and the legal actions, or None in a continuous game.
        """
        return self.episodes.table_spec

    @property
    def steps_taken(self) -> int:
        """The transitions that this object has drawn. A step that only restarts an episode does not count."""
        return self._steps

    @steps_taken.setter
    def steps_taken(self, steps: int) -> None:  # Compiled agents add theirs here.
        self.counter.add(max(int(steps) - self._steps, 0))
        self._steps = int(steps)

    @property
    def steps_in_all(self) -> int:
        """`steps_taken`, and the steps of all copies and of what `env_factory` makes, in any local process."""
        return self.counter.total

    @property
    def spec(self) -> EnvSpec | None:
        """How Gymnasium makes this environment again."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and as_writable_spec(spec)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_process": None}

    def _seed_for_reset(self, seed: int | None) -> int | None:
        """`seed`, checked. A copy of an environment that was never seeded gets a new one, and so draws of its own."""
        has_given_generator = getattr(self, "_np_random_seed", 0) == -1  # Gymnasium's mark of `env.np_random = ...`.
        self._is_seeded |= seed is not None or has_given_generator
        if not self._is_seeded:
            # A user's simulator may take no more than 32 bits.
            seed = self._first_seed if self._process == os.getpid() else secrets.randbits(32)
            self._process, self._first_seed = os.getpid(), None
        if (seed := as_seed(seed)) is not None:
            self.episodes.seed(seed)
        return seed


class MeanFieldEnv(GameEnv, gymnasium.Env[Array, Any]):
    """One player against a crowd that does not react, as `make_env` and `make_crowd_env` return it.

    An episode has horizon + 1 steps. The last is `terminated`, and its observation repeats the one before. With no
    horizon an episode is `truncated` once γᵗ < 1e-4. Rewards are not discounted.

    Args:
        episodes: What plays the game, for one episode at a time.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        first_seed: The seed of the first `reset`, unless that is given one.

    Attributes:
        discount: The game's discount factor γ, which a learner should use.
    """

    def __init__(self, episodes: Episodes[Any], render_mode: str | None = None, first_seed: int | None = None) -> None:
        super().__init__(episodes, render_mode, first_seed)
        self.observation_space, self.action_space = episodes.observer.space, episodes.action_space
        self._is_over = True

    @property
    def node(self) -> int:
        """The node of the scenario graph at which the episode stands."""
        return int(self.episodes.nodes[0])

    @property
    def state(self) -> Any:
        """The player's state: an integer, or in a continuous game a list of numbers."""
        return self.episodes.states[0].tolist()

    @property
    def action_masks(self) -> Callable[[], Array]:
        """In a finite game, `action_masks()` gives booleans in shape (actions,), True for those that are legal now."""
        masks = self.episodes.action_masks  # type: ignore[attr-defined]  # Libraries ask whether there is one.
        return lambda: masks()[0]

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
        started = self.episodes.start_one(options, self.np_random)
        self._is_over = False
        return started

    def step(self, action: ArrayLike) -> Step:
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
        if self._is_over:
            raise ResetNeeded(NOT_RUNNING)
        step = self.episodes.step_one(action, self._np_random)  # type: ignore[arg-type]  # `reset` has made it.
        self._steps += 1
        self.counter.add(1)
        self._is_over = step[2] or step[3]
        return step

    def render(self) -> Any:
        """Draw the crowd, with the player as a red dot.

        Returns:
            An RGB image in shape (height, width, 3), or None without a `render_mode`.
        """
        return self.episodes.frames()[0] if self.render_mode else None

    def close(self) -> None:
        """Close the user's own environment inside, if there is one."""
        self.episodes.close()


class MeanFieldVectorEnv(GameEnv, VectorEnv[Array, Array, Array]):
    """Many episodes of `MeanFieldEnv` side by side, as `make_vec_env` and `make_crowd_env` return them.

    Each episode draws its own common noise. By default a finished one restarts on the next step, which ignores its
    action and pays 0.

    Args:
        episodes: What plays the game, for all episodes at once.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a finished episode restarts, as in `make_vec_env`.
        max_episode_steps: The number of steps after which an episode is truncated, as by Gymnasium's `TimeLimit`. None
            sets no limit.

    Attributes:
        discount: The game's discount factor γ, which a learner should use.
    """

    def __init__(
        self,
        episodes: Episodes[Any],
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = "NextStep",
        max_episode_steps: int | None = None,
    ) -> None:
        super().__init__(episodes, render_mode)
        self.num_envs = count = episodes.count
        self.single_observation_space, self.single_action_space = episodes.observer.space, episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = match_name("autoreset_mode", autoreset_mode, [each.value for each in AutoresetMode])
        self.autoreset_mode = self.metadata["autoreset_mode"] = AutoresetMode(autoreset_mode)
        self.step_limit = episodes.step_limit
        if max_episode_steps not in (None, -1):  # To `gymnasium.make`, −1 means no limit too.
            limit = as_integer("max_episode_steps", max_episode_steps, 1, 1e18)
            self.step_limit = limit if self.step_limit < 0 else min(limit, self.step_limit)
        self._is_over, self._n_over, self._has_started = np.zeros(count, dtype=bool), 0, False
        # The calls of `step` so far, and their number when each episode began.
        self._clock, self._began = 0, np.zeros(count, dtype=np.int64)

    @property
    def nodes(self) -> Array:
        """The node of the scenario graph at which each episode stands, in shape (num_envs,)."""
        return self.episodes.nodes.copy()

    @property
    def densities(self) -> Array:
        """From `make_crowd_env`: the crowd's distribution in each episode now, in shape (num_envs, states)."""
        return np.asarray(self.episodes.densities())  # type: ignore[attr-defined]

    @property
    def action_masks(self) -> Any:
        """In a finite game, `action_masks()` gives booleans in shape (num_envs, actions), True for the legal ones."""
        return self.episodes.action_masks  # type: ignore[attr-defined]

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
        others, everyone = dict(options or {}), self.episodes.everyone
        mask = np.asarray(others.pop("reset_mask", everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans; got {mask.dtype} {mask.shape}")
        super().reset(seed=self._seed_for_reset(seed))
        self._restart(mask if self._has_started else everyone, others)
        self._has_started = True
        return self.episodes.observations(), self._info()

    def _restart(self, rows: Array, options: Options) -> None:
        if np.count_nonzero(rows):
            self.episodes.start(rows, options, self.np_random)
            self._began[rows], self._is_over = self._clock, self._is_over & ~rows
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
        episodes, n_over = self.episodes, self._n_over
        checked = episodes.checked(actions, "actions")
        if not self._has_started:
            raise ResetNeeded(NOT_RUNNING)
        if n_over and self.autoreset_mode is not AutoresetMode.NEXT_STEP:
            raise ResetNeeded('An episode has ended: call reset(options={"reset_mask": finished}) before step()')
        rewards, terminated, truncated = episodes.advance(checked, ~self._is_over if n_over else None, self.np_random)
        self._steps += self.num_envs - n_over
        self.counter.add(self.num_envs - n_over)
        self._clock += 1
        if n_over:
            episodes.start_after_step(self._is_over, self.np_random)
            self._began[self._is_over] = self._clock
        if self.step_limit > 0:
            truncated |= self._began <= self._clock - self.step_limit
        self._is_over = terminated | truncated
        self._n_over = int(np.count_nonzero(self._is_over))
        final = self._restart_at_once() if self._n_over and self.autoreset_mode is AutoresetMode.SAME_STEP else {}
        return episodes.observations(), rewards, terminated, truncated, final | self._info()

    def _restart_at_once(self) -> Info:
        """Restart the finished episodes, and return what the mode "SameStep" reports of them."""
        finished, seen, last = self._is_over, self.episodes.observations(), np.full(self.num_envs, None, dtype=object)
        for index in np.flatnonzero(finished).tolist():
            last[index] = take_rows(seen, index)
        info = self._info(finished)
        self._restart(finished, None)
        return {"final_obs": last, "_final_obs": finished, "final_info": info, "_final_info": finished.copy()}

    def _info(self, rows: Array | None = None) -> Info:
        if isinstance(given := self.episodes.info(rows), dict):
            return given
        info: Info = {}
        for index, own in given:
            info = self._add_info(info, own, index)
        return info

    def render(self) -> tuple[Any, ...] | None:
        """Draw the crowd of each episode, with its player as a red dot.

        Returns:
            A tuple of RGB images in shape (height, width, 3), or None without a `render_mode`.
        """
        return self.episodes.frames() if self.render_mode else None

    def close(self, **kwargs: object) -> None:
        """Close the user's own environments inside, if there are any.

        Args:
            **kwargs: They are ignored.
        """
        self.episodes.close()
        self.closed = True
