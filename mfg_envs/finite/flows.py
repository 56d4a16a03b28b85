"""The forms of a flow: over states, or in a game with a crowd of actions, over states and actions."""

from typing import Any

import numpy as np

from mfg_envs.arrays import Array, Flow, Policy, as_flow
from mfg_envs.game import Game


def has_crowd_actions(game: object) -> bool:
    return isinstance(game, Game) and game.crowd_actions


def is_stationary(game: object) -> bool:
    return isinstance(game, Game) and game.stationary


def flow_shape(game: Any) -> tuple[int, ...]:
    """(nodes, states), or with a crowd of actions (nodes, states, actions)."""
    return tuple(game.shape if has_crowd_actions(game) else game.shape[:2])


def checked_flow(game: object, flow: object, name: str = "flow") -> Flow:
    """A checked copy, in the form that `game` takes."""
    return as_flow(flow, flow_shape(game), name)


def state_flow(flow: Flow) -> Flow:
    """(nodes, states), from a flow of either form."""
    return flow if flow.ndim == 2 else np.asarray(flow.sum(axis=2))


def flow_under(game: object, states: Array, policy: Policy) -> Array:
    """The flow, in the game's form, of a crowd that stands on `states` and plays `policy`. One node's will do."""
    return np.asarray(states[..., None] * policy) if has_crowd_actions(game) else states
