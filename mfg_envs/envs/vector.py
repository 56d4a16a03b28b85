"""Many independent episodes against one flow, stepped by one compiled loop."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, check_cells
from mfg_envs._support.kernels import kernel_using
from mfg_envs.arrays import Array
from mfg_envs.envs.conventions import (
    RENDER_METADATA,
    as_actions,
    as_autoreset_mode,
    as_step_limit,
    episodes_to_reset,
    mask_info,
    same_step_info,
)
from mfg_envs.envs.frozen import FrozenEnv
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.sampling import END, INITIAL, Sampler, draw_start, draw_step
from mfg_envs.game import Game


@kernel_using(draw_start)
def _draw_starts(sampler: Sampler, node: int, uniforms: Array, states: Array) -> None:
    for i in range(len(states)):
        states[i] = draw_start(sampler, node, uniforms[i])


@kernel_using(draw_step)
def _step_all(
    sampler: Sampler, limit: int, actions: Array, uniforms: Array, players: Array, rewards: Array, ends: Array
) -> int:
    """Step the running episodes and restart the others. Returns the number of real transitions.

    The rows of `ends` are set where an episode is terminated, and where it is truncated.
    """
    nodes, states, steps_left = players[0], players[1], players[2]
    taken = 0
    for i in range(len(actions)):
        if steps_left[i] == 0:
            nodes[i], states[i], steps_left[i] = 0, draw_start(sampler, INITIAL, uniforms[i]), limit
            continue
        rewards[i], child, states[i] = draw_step(sampler, nodes[i], states[i], actions[i], uniforms[i])
        taken += 1
        if child == END:
            ends[0, i], ends[1, i], steps_left[i] = True, steps_left[i] == 1, 0
        else:
            nodes[i] = child
            steps_left[i] -= 1
            ends[1, i] = steps_left[i] == 0
    return taken


class MeanFieldVectorEnv(FrozenEnv, VectorEnv[Array, Array, Array]):
    """Many episodes of `MeanFieldEnv` in one compiled loop, as `make_vec_env` returns them.

    Each episode draws its own common noise. By default a finished one restarts on the next step, which ignores its
    action and pays 0.

    Args:
        game: A finite game, or its id.
        flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions). None gives the
            flow of the uniform policy.
        num_envs: The number of episodes that run side by side.
        observation: What a player sees, as in `make_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a finished episode restarts, as in `make_vec_env`.
        max_episode_steps: The number of steps after which an episode is truncated, as by Gymnasium's `TimeLimit`. None
            sets no limit.
        **game_arguments: Arguments of `make_game`, if `game` is an id.

    Attributes:
        discount: The game's discount factor γ, which a learner should use.
        steps_taken: The number of transitions drawn so far. A step that only restarts an episode does not count.
    """

    def __init__(
        self,
        game: Game | str,
        flow: ArrayLike | FrozenMDP | None = None,
        num_envs: int = 1,
        observation: str = "index",
        render_mode: str | None = None,
        *,
        autoreset_mode: AutoresetMode | str = "NextStep",
        max_episode_steps: int | None = None,
        **game_arguments: Any,
    ) -> None:
        self.num_envs = as_integer("num_envs", num_envs, 1)
        super().__init__(game, flow, observation, render_mode, game_arguments)
        self.autoreset_mode = as_autoreset_mode(autoreset_mode)
        self.metadata = {**RENDER_METADATA, "autoreset_mode": self.autoreset_mode}
        self._restarts_next_step = self.autoreset_mode is AutoresetMode.NEXT_STEP
        self._max_episode_steps = limit = as_step_limit(max_episode_steps)
        if limit is not None:
            self.step_limit = limit if self.step_limit < 0 else min(limit, self.step_limit)
        self.single_observation_space = self.observer.space
        check_cells("num_envs", environments=self.num_envs, numbers=(self.observer.space.shape or (1,))[0])
        self.single_action_space = spaces.Discrete(self.game.n_actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        # Rows: node, state, and steps left (negative with no limit, 0 once finished).
        self._players = np.zeros((3, self.num_envs), dtype=np.int64)
        self._started = False

    @property
    def nodes(self) -> Array:
        """The node of the scenario graph at which each episode stands, in shape (num_envs,)."""
        return np.array(self._players[0])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start the episodes, by default at time 0 and in states that are drawn from the game's start.

        Args:
            seed: The seed of all draws from now on. None keeps the present generator.
            options: The key `"node"` starts at that node, and `"state"` in that state. With a node alone, the state is
                drawn from the flow there. The key `"reset_mask"`, with booleans in shape (num_envs,), restarts only
                those episodes. The first reset starts them all.

        Returns:
            The observations, with a row for each episode, and `info`.
        """
        node, state = self._start(options)
        mask = episodes_to_reset(options, self.num_envs, self._started)
        super().reset(seed=self._seed_for_reset(seed))
        self._restart(mask, node, state)
        self._started = True
        return self.observe(self._players[0], self._players[1]), self._mask_info()

    def action_masks(self) -> Array:
        """Say which actions are legal now.

        Returns:
            Booleans in shape (num_envs, actions). In a game without a mask they are all True.
        """
        return self._masks_at(self._players[0], self._players[1])

    def _mask_info(self, episodes: Array | None = None) -> dict[str, Any]:
        """The masks of all episodes, or of those that `episodes` marks, in the form of a vector's `info`."""
        if self._legal_table is None:
            return {}
        return mask_info(self._masks_at(self._players[0], self._players[1], np.int8), episodes)

    def _restart(self, mask: Array, node: int, state: int | None) -> None:
        states = np.full(mask.sum(), state or 0)
        if state is None:
            _draw_starts(self.mdp.sampler, node, self.np_random.random(len(states)), states)
        self._players[0, mask], self._players[1, mask] = max(node, 0), states
        self._players[2, mask] = self.step_limit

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
        actions = as_actions(actions, self.num_envs, self.game.n_actions)
        if not self._started:
            raise ResetNeeded("No episode is running: call reset() before step()")
        if not self._restarts_next_step and not self._players[2].all():
            raise ResetNeeded('An episode has ended: call reset(options={"reset_mask": finished}) before step()')
        rewards, ends = np.zeros(self.num_envs), np.zeros((2, self.num_envs), dtype=bool)
        uniforms, players = self.np_random.random(self.num_envs), self._players
        self.steps_taken += _step_all(self.mdp.sampler, self.step_limit, actions, uniforms, players, rewards, ends)
        info = {} if self._restarts_next_step else self._end_episodes(ends[0] | ends[1])
        if self._legal_table is not None:
            info |= self._mask_info()
        return self.observe(players[0], players[1]), rewards, ends[0], ends[1], info

    def _end_episodes(self, finished: Array) -> dict[str, Any]:
        """In the mode "SameStep", restart the finished episodes, and report their last observations."""
        if self.autoreset_mode is AutoresetMode.DISABLED or not finished.any():
            return {}
        observations = self.observe(self._players[0, finished], self._players[1, finished])
        info = same_step_info(finished, observations, self._mask_info(finished))
        self._restart(finished, INITIAL, None)
        return info

    def render(self) -> Any:
        """Draw the crowd of each episode, with its player as a red dot.

        Returns:
            A tuple of RGB images in shape (height, width, 3), or None without a `render_mode`.
        """
        return tuple(map(self._draw, self._players[0], self._players[1])) if self.render_mode else None
