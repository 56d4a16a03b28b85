"""Episodes that each draw a start and a path of the true common noise, along which the crowd moves exactly."""

from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mfg_envs._support.checks import as_integer, check_cells
from mfg_envs._support.kernels import kernel_using
from mfg_envs.arrays import Array, read_only
from mfg_envs.envs.conventions import (
    RENDER_METADATA,
    OwnLuck,
    as_actions,
    as_autoreset_mode,
    as_render_mode,
    episodes_to_reset,
    mask_info,
    same_step_info,
)
from mfg_envs.envs.shared_steps import SharedSteps
from mfg_envs.errors import InputError
from mfg_envs.finite.masks import legal_actions, legal_at, played_actions
from mfg_envs.finite.sampling import END, Sampler, cumulate, draw_start, draw_step
from mfg_envs.game import Game
from mfg_envs.paths.forest import drawn_paths
from mfg_envs.paths.observations import CrowdObserver
from mfg_envs.paths.policies import CrowdPolicy, as_crowd_policy, crowd_observer
from mfg_envs.paths.starts import Starts
from mfg_envs.paths.unrolling import Unrolled, as_game_with_horizon


class CrowdPaths(Unrolled):
    """Crowds on drawn paths, one from each of `count` drawn starts, with what environments need of them."""

    def __init__(self, game: Game, policy: CrowdPolicy, starts: Starts, count: int, rng: np.random.Generator) -> None:
        super().__init__(game, policy, starts.draw(count, rng), drawn_paths(game.scenarios, count, rng))
        self._observations: dict[str, Array] = {}

    def observations(self, observer: CrowdObserver) -> Array:
        """(copies, states, features)"""
        if observer.kind not in self._observations:
            size = (observer.space.shape or (1,))[0]
            check_cells("The crowds' observations", nodes=len(self.flow), states=self.game.n_states, features=size)
            self._observations[observer.kind] = observer.everywhere(self.forest.node, self.flow)
        return self._observations[observer.kind]

    @cached_property
    def sampler(self) -> Sampler:
        d, legal = self.dynamics, legal_actions(self.game)
        played = np.empty((0, 0, 0), np.int64) if legal is None else played_actions(legal_at(legal, self.forest.node))
        return Sampler(
            self.reward, d.row, d.law, d.successors, cumulate(d.probabilities), d.edge_tables, d.first_edge, d.child,
            d.edge_probability, cumulate(self.starts), read_only(played),
        )  # fmt: skip


@kernel_using(draw_start)
def _draw_starts(sampler: Sampler, roots: Array, uniforms: Array, states: Array) -> None:
    for i in range(len(states)):
        states[i] = draw_start(sampler, roots[i], uniforms[i])


@kernel_using(draw_step)
def _step(
    sampler: Sampler,
    chosen: Array,
    actions: Array,
    uniforms: Array,
    copies: Array,
    states: Array,
    rewards: Array,
    ends: Array,
) -> None:
    for i in chosen:
        rewards[i], child, states[i] = draw_step(sampler, copies[i], states[i], actions[i], uniforms[i])
        ends[i] = child == END
        copies[i] = copies[i] if child == END else child


class CrowdPathsVectorEnv(OwnLuck, VectorEnv[Array, Array, Array]):
    """Many episodes that each have their own start and path of the common noise, as `make_crowd_env` returns them.

    Args:
        game: A finite game with a horizon.
        policy: What the crowd plays: a table in shape (nodes, states, actions), a run's result, or a function from a
            batch of `"crowd"` observations to actions or their probabilities.
        starts: Where each episode's initial distribution comes from: `"bumps"` for random Gaussian bumps, an array of
            distributions in shape (starts, states), or a function of a NumPy generator that returns one.
        num_envs: The number of episodes that run side by side.
        observation: `"crowd"` describes the present crowd near and far from the player, `"crowd-density"` adds its log
            density in every state, and `"no-crowd"` leaves it out.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a finished episode restarts, as in `make_vec_env`.
    """

    #: The steps of the environments that `env_factory` made from this one.
    _factory_steps: SharedSteps | None = None

    def __init__(
        self,
        game: Game,
        policy: Any,
        starts: Any = "bumps",
        num_envs: int = 1,
        observation: str = "crowd",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = "NextStep",
    ) -> None:
        self.game, self.num_envs = as_game_with_horizon(game), as_integer("num_envs", num_envs, 1)
        self.discount, self._legal_table, self.steps_taken = game.discount, legal_actions(game), 0
        self.observer, self.render_mode = crowd_observer(game, observation), as_render_mode(render_mode)
        # A solver gives `CrowdPaths` in place of a policy, and episodes then draw among those crowds.
        self._paths = policy if isinstance(policy, CrowdPaths) else None
        if self._paths is None:
            self._policy, self._starts = as_crowd_policy(game, policy), Starts(game, starts)
        self.autoreset_mode = as_autoreset_mode(autoreset_mode)
        self.metadata = {**RENDER_METADATA, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space, self.single_action_space = self.observer.space, spaces.Discrete(game.n_actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        # Episodes that began together share a batch of paths: each entry has one, and marks its episodes.
        self._batches: list[tuple[CrowdPaths, Array]] = []
        # For each episode, the copy of its node within its batch, and its state.
        self._copies, self._states = np.zeros((2, self.num_envs), dtype=np.int64)
        self._is_over = np.zeros(self.num_envs, dtype=bool)

    @property
    def nodes(self) -> Array:
        """The node of the scenario graph at which each episode stands, in shape (num_envs,)."""
        nodes = np.zeros(self.num_envs, dtype=np.int64)
        for paths, members in self._batches:
            nodes[members] = paths.forest.node[self._copies[members]]
        return nodes

    @property
    def densities(self) -> Array:
        """The crowd's distribution in each episode at this moment, in shape (num_envs, states)."""
        crowds = np.zeros((self.num_envs, self.game.n_states))
        for paths, members in self._batches:
            crowds[members] = paths.flow[self._copies[members]]
        return crowds

    def action_masks(self) -> Array:
        """Say which actions are legal now.

        Returns:
            Booleans in shape (num_envs, actions). In a game without a mask they are all True.
        """
        if self._legal_table is None:
            return np.ones((self.num_envs, self.game.n_actions), dtype=bool)
        return np.asarray(self._legal_table[self.nodes if len(self._legal_table) > 1 else 0, self._states])

    def _observe(self) -> Array:
        if self._paths is None:
            return self.observer.observe(self.nodes, self._states, self.densities, np.arange(self.num_envs))
        seen = np.empty(self.observation_space.shape or (), np.float32)
        for paths, members in self._batches:
            seen[members] = paths.observations(self.observer)[self._copies[members], self._states[members]]
        return seen

    def _info(self, episodes: Array | None = None) -> dict[str, Any]:
        return {} if self._legal_table is None else mask_info(self.action_masks(), episodes)

    def _restart(self, mask: Array) -> None:
        count, rng = int(mask.sum()), self.np_random
        if not count:
            return
        if self._paths is None:
            paths, roots = CrowdPaths(self.game, self._policy, self._starts, count, rng), np.arange(count)
        else:
            paths, roots = self._paths, rng.integers(self._paths.forest.n_roots, size=count)
        states = np.empty(count, dtype=np.int64)
        _draw_starts(paths.sampler, roots, rng.random(count), states)
        self._copies[mask], self._states[mask] = roots, states
        self._is_over = self._is_over & ~mask
        self._move_to_batch(paths, mask)

    def _move_to_batch(self, paths: CrowdPaths, episodes: Array) -> None:
        """Make `episodes` members of the batch of `paths`, and drop the batches that this leaves empty."""
        joined, others = episodes.copy(), []
        for each, members in self._batches:
            if each is paths:
                joined |= members
            elif (staying := members & ~episodes).any():
                others.append((each, staying))
        self._batches = [(paths, joined), *others]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start the episodes at time 0, each with a new initial distribution and a new path of the common noise.

        Args:
            seed: The seed of all draws from now on. None keeps the present generator.
            options: The key `"reset_mask"`, with booleans in shape (num_envs,), restarts only those episodes. The first
                reset starts them all. The keys `"node"` and `"state"` are refused.

        Returns:
            The observations, with a row for each episode, and `info`. In a game with a mask, `info["action_mask"]`
            marks the legal actions.
        """
        if {"node", "state"} & (options or {}).keys():
            raise InputError("An episode that draws its crowd starts at time 0, so reset takes no node or state")
        mask = episodes_to_reset(options, self.num_envs, has_started=bool(self._batches))
        super().reset(seed=self._seed_for_reset(seed))
        self._restart(mask)
        return self._observe(), self._info()

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Take one step in every episode. A finished one restarts as `autoreset_mode` says.

        Args:
            actions: Integers in shape (num_envs,). A masked action is taken as the first legal one.

        Returns:
            The observations with a row for each episode, then the undiscounted rewards, `terminated` and `truncated`,
            each in shape (num_envs,), and `info`. In a game with a mask, `info["action_mask"]` marks the legal actions.

        Raises:
            InputError: If an action has the wrong form.
            ResetNeeded: If no episode is running.
        """
        actions, was_over = as_actions(actions, self.num_envs, self.game.n_actions), self._is_over
        if not self._batches or (was_over.any() and self.autoreset_mode is not AutoresetMode.NEXT_STEP):
            raise ResetNeeded("No episode is running: call reset() before step()")
        rewards, ends = np.zeros(self.num_envs), np.zeros(self.num_envs, dtype=bool)
        uniforms = self.np_random.random(self.num_envs)
        for paths, members in self._batches:
            running = np.flatnonzero(members & ~was_over)
            _step(paths.sampler, running, actions, uniforms, self._copies, self._states, rewards, ends)
            self.steps_taken += len(running)
        self._restart(was_over)
        self._is_over, final = ends.copy(), {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ends.any():
            final = same_step_info(ends, self._observe()[ends], self._info(ends))
            self._restart(ends)
        return self._observe(), rewards, ends, np.zeros(self.num_envs, dtype=bool), self._info() | final

    def render(self) -> Any:
        """Draw the crowd of each episode, with its player as a red dot.

        Returns:
            A tuple of RGB images in shape (height, width, 3), or None without a `render_mode`.
        """
        from mfg_envs.rendering import render_frame

        moments = zip(self.nodes.tolist(), self.densities, self._states.tolist(), strict=True)
        return tuple(render_frame(self.game, *moment) for moment in moments) if self.render_mode else None


class CrowdPathsEnv(OwnLuck, gymnasium.Env[Array, Any]):
    """One episode at a time, each with its own start and path of the common noise, as `make_crowd_env` returns it.

    Args:
        game: A finite game with a horizon.
        policy: What the crowd plays: a table in shape (nodes, states, actions), a run's result, or a function from a
            batch of `"crowd"` observations to actions or their probabilities.
        starts: Where each episode's initial distribution comes from: `"bumps"` for random Gaussian bumps, an array of
            distributions in shape (starts, states), or a function of a NumPy generator that returns one.
        observation: `"crowd"` describes the present crowd near and far from the player, `"crowd-density"` adds its log
            density in every state, and `"no-crowd"` leaves it out.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
    """

    metadata = RENDER_METADATA
    _factory_steps: SharedSteps | None = None

    def __init__(
        self, game: Game, policy: Any, starts: Any = "bumps", observation: str = "crowd", render_mode: str | None = None
    ) -> None:
        self._episodes = inner = CrowdPathsVectorEnv(game, policy, starts, 1, observation, render_mode, "Disabled")
        self.game, self.discount = game, game.discount
        self.observer, self.render_mode = inner.observer, inner.render_mode
        self.observation_space, self.action_space = inner.single_observation_space, inner.single_action_space

    @property
    def steps_taken(self) -> int:
        """The number of transitions that this environment has drawn."""
        return self._episodes.steps_taken

    def action_masks(self) -> Array:
        """Say which actions are legal now.

        Returns:
            Booleans in shape (actions,). In a game without a mask they are all True.
        """
        return np.asarray(self._episodes.action_masks()[0])

    def _info(self) -> dict[str, Any]:
        return {} if self._episodes._legal_table is None else {"action_mask": self.action_masks().astype(np.int8)}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start an episode at time 0, with a new initial distribution and a new path of the common noise.

        Args:
            seed: The seed of all draws from now on. None keeps the present generator.
            options: None are used. The keys `"node"` and `"state"` are refused.

        Returns:
            The first observation, and `info`. In a game with a mask, `info["action_mask"]` marks the legal actions.
        """
        super().reset(seed=self._seed_for_reset(seed))
        self._episodes.np_random = self.np_random
        return self._episodes.reset(options=options)[0][0], self._info()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Take an action, earn the reward of the present node, and move to the next.

        Args:
            action: An integer from 0 to the number of actions less 1. A masked one is taken as the first legal one.

        Returns:
            The observation, the undiscounted reward, `terminated`, `truncated` and `info`. In a game with a mask,
            `info["action_mask"]` marks the legal actions.

        Raises:
            InputError: If an action has the wrong form.
            ResetNeeded: If no episode is running.
        """
        observations, rewards, terminated, *_ = self._episodes.step(np.array([action]))
        return observations[0], float(rewards[0]), bool(terminated[0]), False, self._info()

    def render(self) -> Any:
        """Draw the crowd, with the player as a red dot.

        Returns:
            An RGB image in shape (height, width, 3), or None without a `render_mode`.
        """
        return self._episodes.render()[0] if self.render_mode else None


def make_crowd_env(
    game: Game,
    policy: Any,
    starts: Any = "bumps",
    num_envs: int | None = None,
    observation: str = "crowd",
    render_mode: str | None = None,
    autoreset_mode: AutoresetMode | str = "NextStep",
) -> Any:
    """Make an environment in which each episode draws its own initial distribution and path of the common noise.

    The crowd moves exactly along that path under `policy`. No tree is built, and no paths merge. This is where a policy
    that sees the crowd is trained.

    Args:
        game: A finite game with a horizon.
        policy: What the crowd plays: a table in shape (nodes, states, actions), a run's result, or a function from a
            batch of `"crowd"` observations to actions or their probabilities.
        starts: Where each episode's initial distribution comes from: `"bumps"` for random Gaussian bumps, an array of
            distributions in shape (starts, states), or a function of a NumPy generator that returns one.
        num_envs: The number of episodes of a vector environment. None gives a single environment.
        observation: `"crowd"` describes the present crowd near and far from the player, `"crowd-density"` adds its log
            density in every state, and `"no-crowd"` leaves it out.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a vector's finished episode restarts, as in `make_vec_env`.

    Returns:
        A `CrowdPathsEnv`, or with `num_envs` a `CrowdPathsVectorEnv`.
    """
    if num_envs is None:
        return CrowdPathsEnv(game, policy, starts, observation, render_mode)
    return CrowdPathsVectorEnv(game, policy, starts, num_envs, observation, render_mode, autoreset_mode)
