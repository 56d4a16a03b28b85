"""One player against one flow. Stored specs name this module."""

import operator
from collections.abc import Callable

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from mfg_envs.arrays import Array
from mfg_envs.envs.conventions import NOT_RUNNING, Info, Options
from mfg_envs.envs.frozen import FrozenEnv
from mfg_envs.envs.observations import IndexObserver
from mfg_envs.envs.shell import SingleShell
from mfg_envs.errors import InputError
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.sampling import END, python_start, python_step
from mfg_envs.game import Game

_BLOCK = 256


class MeanFieldEnv(FrozenEnv, SingleShell[FrozenMDP]):
    """One player of a finite game against a fixed flow, as `make_env` returns it.

    An episode has horizon + 1 steps. The last is `terminated`, and its observation repeats the one before. With no
    horizon an episode is `truncated` once γᵗ < 1e-4. Rewards are not discounted. In a game with a mask,
    `info["action_mask"]` marks the legal actions.

    Args:
        game: A finite game, or its id.
        flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions). None gives the
            flow of the uniform policy.
        observation: What a player sees, as in `make_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        **game_arguments: Arguments of `make_game`, if `game` is an id.

    Attributes:
        node: The node of the scenario graph at which the episode stands.
        state: The player's state.
        discount: The game's discount factor γ, which a learner should use.
    """

    # `reset` and `step` work on Python's own numbers, since a batch of one would take several times as long.

    def __init__(
        self,
        game: Game | str,
        flow: ArrayLike | FrozenMDP | None = None,
        observation: str = "index",
        render_mode: str | None = None,
        **game_arguments: object,
    ) -> None:
        super().__init__(game, flow, observation, render_mode, game_arguments)
        self._open()
        self.node, self.state = 0, 0
        self._is_index = isinstance(self.observer, IndexObserver)
        self._steps_left = 0  # Negative while an episode with no step limit runs.
        self._uniforms: list[float] = []
        self._uniforms_from: np.random.Generator | None = None

    def set_mdp(self, mdp: FrozenMDP) -> None:
        super().set_mdp(mdp)
        self._draw_step: Callable[[int, int, int, float], tuple[float, int, int]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_draw_step": None, "_uniforms": list(self._uniforms)}

    def _refill(self) -> float:
        """Draw a block of uniform numbers, since one at a time would take most of a step. Pops the first."""
        self._uniforms_from = self.np_random
        self._uniforms = self.np_random.random(_BLOCK)[::-1].tolist()
        return float(self._uniforms.pop())

    def _cells(self) -> tuple[Array, Array]:
        return np.array([self.node]), np.array([self.state])

    def _single_info(self) -> Info:
        return {} if self._legal_table is None else {"action_mask": self._masks_at(self.node, self.state, np.int8)}

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[Array, Info]:
        node, state = self._asked_start(options)
        gymnasium.Env.reset(self, seed=self._seed_for_reset(seed))
        u = self._uniforms.pop() if self._uniforms and self._uniforms_from is self.np_random else self._refill()
        self.node = max(node, 0)
        self.state = python_start(self.mdp.sampler, node, u) if state is None else state
        self._steps_left = self.step_limit
        return self._observation(self.node, self.state), self._single_info()

    def _observation(self, node: int, state: int) -> Array:
        return np.array((node, state), np.int64) if self._is_index else self.observe([node], [state])[0]

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, Info]:
        try:
            index = operator.index(action)  # type: ignore[arg-type]
        except TypeError:
            index = -1
        if not 0 <= index < self._n_actions:
            raise InputError(f"action must be an integer from 0 to {self._n_actions - 1}; got {action!r}")
        if not self._steps_left:
            raise ResetNeeded(NOT_RUNNING)
        draw = self._draw_step
        if draw is None:
            draw = self._draw_step = python_step(self.mdp.sampler)
        u = self._uniforms.pop() if self._uniforms else self._refill()
        reward, node, state = draw(self.node, self.state, index, u)
        self._steps += 1
        self._total.count[0] += 1
        terminated = node == END
        if terminated:
            node, self._steps_left = self.node, 0
        else:
            self.node, self.state = node, state
            self._steps_left -= 1
        if self._is_index:
            observation = np.empty(2, np.int64)
            observation[0] = node
            observation[1] = state
        else:
            observation = self.observe([node], [state])[0]
        info = {} if self._legal_table is None else self._single_info()
        return observation, reward, terminated, not (terminated or self._steps_left), info
