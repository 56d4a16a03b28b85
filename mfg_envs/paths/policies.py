"""Tables and functions of observations, in the one form that unrolling a crowd needs."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from mfg_envs.arrays import Array, Flow, Policy, as_floats, as_policy
from mfg_envs.errors import InputError, match_name
from mfg_envs.finite.masks import as_legal_policy, as_played, legal_actions, legal_at
from mfg_envs.game import Game
from mfg_envs.paths.observations import CROWD_OBSERVATIONS, CrowdObserver

#: A function of (nodes, the crowd's states at each) that gives a valid policy in shape (nodes, states, actions).
CrowdPolicy: TypeAlias = Callable[[Array, Flow], Policy]
_PROBED_OBSERVATIONS = 128


def crowd_observer(game: Game, observation: str) -> CrowdObserver:
    kind = match_name("observation for a policy that sees the crowd", observation, CROWD_OBSERVATIONS)
    return CrowdObserver(kind, game.scenarios, game.grid, len(game.populations))


def as_probabilities(answer: Any, count: int, n_actions: int) -> Array:
    """(count, actions), from what a function of `count` observations returned: actions or their probabilities."""
    if isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None:
        raise InputError("predict returned a pair. Use: lambda obs: model.predict(obs, deterministic=True)[0]")
    table = as_floats("The result of predict", answer.detach().cpu() if hasattr(answer, "detach") else answer)
    if table.shape == (count, n_actions):
        return table
    if table.shape != (count,):
        raise InputError(
            f"predict must return actions in shape ({count},) or probabilities in shape "
            f"({count}, {n_actions}); got shape {table.shape}"
        )
    rows = table[:, None] == np.arange(n_actions)
    if not (valid := rows.any(axis=1)).all():
        raise InputError(f"predict must return actions from 0 to {n_actions - 1}; got {table[valid.argmin()]:g}")
    return np.asarray(rows)


class Masked:
    """Marks a function of observations that also takes `action_masks`: booleans in shape (observations, actions)."""

    def __init__(self, predict: Callable[..., Any]) -> None:
        self._predict, self.observation = predict, getattr(predict, "observation", "crowd")

    def __call__(self, observations: Array, action_masks: Array | None = None) -> Any:
        return self._predict(observations, action_masks=action_masks)


class SeesCrowd:
    """A function of a batch of observations, as a `CrowdPolicy`."""

    def __init__(self, game: Game, predict: Callable[[Array], Any], observer: CrowdObserver) -> None:
        self._game, self._predict, self._observer = game, predict, observer

    def __call__(self, nodes: Array, crowds: Flow) -> Policy:
        return self.at(nodes, self._observer.everywhere(nodes, crowds))

    def at(self, nodes: Array, observations: Array) -> Policy:
        """The policy, where `observations` in shape (nodes, states, features) are known already."""
        shape, legal = (len(nodes), *self._game.shape[1:]), legal_actions(self._game)
        rows = observations.reshape(-1, observations.shape[2])
        if legal is not None and isinstance(self._predict, Masked):
            answer = self._predict(rows, np.broadcast_to(legal_at(legal, nodes), shape).reshape(len(rows), -1).copy())
        else:
            answer = self._predict(rows)
        table = as_probabilities(answer, len(rows), shape[2]).reshape(shape)
        checked = as_policy(table, shape, "The probabilities from predict")
        return checked if legal is None else as_played(checked, legal_at(legal, nodes))


class _Table:
    def __init__(self, table: Policy) -> None:
        self.table = table

    def __call__(self, nodes: Array, crowds: Flow) -> Policy:
        return np.asarray(self.table[nodes])


def as_crowd_policy(game: Game, policy: Any) -> CrowdPolicy:
    """From a table, a result, or a function of observations. Its attribute `observation` names their kind."""
    policy = getattr(policy, "policy", policy) if hasattr(policy, "policy_round") else policy
    if callable(policy):
        played = SeesCrowd(game, policy, crowd_observer(game, getattr(policy, "observation", "crowd")))
        _require_repeatable(game, played)
        return played
    return _Table(as_legal_policy(game, policy))


def _require_repeatable(game: Game, policy: SeesCrowd) -> None:
    """One drawn action would move all the mass of a state, which is not how a crowd of such players moves."""
    count = math.ceil(_PROBED_OBSERVATIONS / game.n_states)
    nodes, crowds = np.zeros(count, dtype=np.int64), game.initial[None].repeat(count, axis=0)
    first = policy(nodes, crowds)
    if np.isin(first, (0, 1)).all() and not np.allclose(first, policy(nodes, crowds)):
        raise InputError(
            "The policy draws its actions: it gave two answers to the same observations. "
            "Return their probabilities, or give the result itself in place of its predict."
        )
