"""MFGLib's environments as games.

MFGLib (Guo, Hu, Santamaria, Tajrobehkar and Zhang, 2023) gives a game by `reward(t, L)` in shape (*S, *A) and
`prob(t, L)` in shape (*S, *S, *A), with the next state first. Both may be any function of the crowd's joint
distribution L over states and actions, so they are called at each time, and nothing is tabulated.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfg_envs._support.pickling import PicklesFunctions
from mfg_envs.arrays import Array, Flow
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_INTERFACE = ("T", "S", "A", "mu0", "reward", "prob")
# Long rows in float32 miss 1 by less than this. A row that misses by more is a mistake, and is refused.
_ROW_TOLERANCE = 1e-4


def from_mfglib(environment: object) -> Game:
    """Wrap an environment of MFGLib as a game whose rules read the crowd's states and actions.

    States and actions are flattened in C order, so `policy.reshape(T + 1, *S, *A)` is MFGLib's form of a policy, and
    likewise for a flow. The rules run in the dtype of `environment.mu0`.

    Args:
        environment: An `mfglib.env.Environment`, or any object with its `T`, `S`, `A`, `mu0`, `reward` and `prob`.

    Returns:
        A game with the horizon `T`, whose flows have shape (nodes, states, actions).

    Raises:
        InputError: If `environment` lacks one of those attributes, or `mu0` does not have the shape `S`.
    """
    if not is_mfglib_environment(environment):
        raise InputError(
            f"environment must be an MFGLib Environment, with {', '.join(_INTERFACE)}, such as "
            f"Environment.beach_bar(); got {environment!r}"
        )
    return MFGLibGame(environment)


def is_mfglib_environment(thing: object) -> bool:
    return not isinstance(thing, type) and all(hasattr(thing, name) for name in _INTERFACE)


class _Answer(NamedTuple):
    """What `prob` gave, and the transition that was made of it."""

    table: Array
    possible: Array  # (states × actions, next states)
    stored: Array  # The places in the flattened `possible` of the transition's probabilities.
    step: Transition


class MFGLibGame(PicklesFunctions, Game):
    """What `from_mfglib` returns. `environment` is MFGLib's object."""

    def __init__(self, environment: Any) -> None:
        import torch

        self.environment = environment
        self._states, self._actions = tuple(environment.S), tuple(environment.A)
        start = torch.as_tensor(environment.mu0)
        self._dtype = start.dtype if start.is_floating_point() else torch.get_default_dtype()
        self._device = start.device
        self._last: _Answer | None = None
        if tuple(start.shape) != self._states:
            raise InputError(f"The environment's mu0 must have shape S = {self._states}; got {tuple(start.shape)}")
        super().__init__(
            start.detach().cpu().double().numpy().ravel(),
            math.prod(self._actions),
            ScenarioGraph.chain(environment.T),
            crowd_in_transitions=True,
            grid=Grid(self._states) if len(self._states) == 2 else None,
            crowd_actions=True,
        )

    def _ask(self, rule: Callable[[int, object], object], time: int, density: Array) -> Array:
        """One rule's answer. It may share memory with the environment."""
        import torch

        joint = torch.from_numpy(density.reshape(self._states + self._actions).copy()).to(self._device, self._dtype)
        # Rules make tensors of the default dtype as they run, and it may have changed since the game was made.
        default = torch.get_default_dtype()
        if default is not self._dtype:
            torch.set_default_dtype(self._dtype)
        try:
            answer = rule(time, joint)
        finally:
            if default is not self._dtype:
                torch.set_default_dtype(default)
        return np.asarray(answer.numpy(force=True) if isinstance(answer, torch.Tensor) else answer)

    def reward(self, nodes: Array, flow: Flow) -> Array:
        table = np.empty((len(nodes), *self._states, *self._actions))
        for index, time in enumerate(nodes.tolist()):
            answer = self._ask(self.environment.reward, time, flow[index])
            try:
                table[index] = answer
            except ValueError:
                raise InputError(
                    f"The environment's reward must have shape (*S, *A) = {table.shape[1:]}; got {answer.shape} "
                    f"at time {time}"
                ) from None
        return table.reshape(len(nodes), self.n_states, self.n_actions)

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        table, last = self._ask(self.environment.prob, node, density), self._last
        # Most games give the same table at every call, and most of the others keep its zeros.
        if last is not None and np.array_equal(table, last.table):
            return last.step
        shape = 2 * self._states + self._actions
        if table.shape != shape:
            raise InputError(f"the environment's prob must have shape (*S, *S, *A) = {shape}; got {table.shape}")
        rows = np.array(table.reshape(self.n_states, -1).T, dtype=np.float64, order="C")
        totals = rows.sum(axis=1, keepdims=True)
        if not (is_sound := np.abs(totals - 1) <= _ROW_TOLERANCE).all():
            pair = int(is_sound.argmin())
            raise InputError(
                f"the environment's prob must sum to 1 over the next state, which comes first; got "
                f"{totals[pair, 0]:.6g} at state {pair // self.n_actions}, action {pair % self.n_actions}"
            )
        rows /= totals
        possible = rows != 0
        if last is not None and np.array_equal(possible, last.possible):
            stored, step = last.stored, last.step.with_probabilities(rows.take(last.stored))
        else:
            pairs = np.arange(len(rows))
            successors = np.argsort(~possible, axis=1, kind="stable")[:, : possible.sum(axis=1).max()]
            stored = pairs[:, None] * self.n_states + successors
            step = Transition(pairs.reshape(self.shape[1:]), successors, rows.take(stored))
            step = step.with_probabilities(rows.take(stored))  # So that no bit depends on the previous call.
        self._last = _Answer(table.copy(), possible, stored, step)
        return step
