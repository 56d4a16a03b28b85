"""Action masks: which actions are legal, and what becomes of the others."""

from typing import Any

import numpy as np

from mfg_envs.arrays import Array, Policy, as_policy, place, read_only
from mfg_envs.errors import InputError
from mfg_envs.game import Game

_AXES = ("node", "state", "action")


def legal_actions(game: object) -> Array | None:
    """Booleans in shape (nodes, states, actions), or (1, states, actions) if they are the same at every node.

    None if every action is legal, as in a simulator.
    """
    legal = game.computed_once(_checked_mask) if isinstance(game, Game) else None
    return None if legal is None else read_only(legal)  # Copies come back writeable.


def _checked_mask(game: Game) -> Array | None:
    return as_mask(game.action_mask(), game.shape)


def as_mask(given: object, shape: tuple[int, int, int]) -> Array | None:
    """`given`, checked and in the form of `legal_actions`."""
    if given is None:
        return None
    mask = np.asarray(given)
    if mask.dtype != bool and not (mask.dtype.kind in "iuf" and np.isin(mask, (0, 1)).all()):
        raise InputError(f"action_mask must hold booleans, True where an action is legal; got {mask.dtype} values")
    try:
        full = np.broadcast_to(mask.astype(bool), shape)
    except ValueError:
        raise InputError(
            f"action_mask must broadcast to (nodes, states, actions) = {shape}; got shape {mask.shape}"
        ) from None
    legal = np.array(full if mask.ndim == 3 and len(mask) > 1 else full[:1], order="C")
    if not (has_action := legal.any(axis=2)).all():
        raise InputError(f"action_mask leaves no legal action{place(_AXES, np.argwhere(~has_action)[0])}")
    return None if legal.all() else read_only(legal)


def legal_at(legal: Array, nodes: int | Array) -> Array:
    """The part of `legal_actions` for one node, or for a batch of them."""
    return np.asarray(legal[nodes if len(legal) > 1 else np.zeros_like(nodes)])


def uniform_over_legal(game: Any) -> Policy:
    """The uniform policy, as a read-only view that takes little memory."""
    legal = legal_actions(game)
    return np.broadcast_to(1 / game.shape[2] if legal is None else legal / legal.sum(axis=2, keepdims=True), game.shape)


def played_actions(legal: Array) -> Array:
    """For each action, the one that a step takes: itself, or the first legal one if it is masked."""
    return np.where(legal, np.arange(legal.shape[-1]), legal.argmax(axis=-1)[..., None])


def as_played(policy: Policy, legal: Array | None) -> Policy:
    """A copy of `policy` with the probability of masked actions on the first legal one, as in a step."""
    if legal is None:
        return policy.copy()
    played = np.where(legal, policy, 0.0)
    is_first = np.arange(legal.shape[2]) == legal.argmax(axis=2)[:, :, None]
    played += is_first * np.where(legal, 0.0, policy).sum(axis=2, keepdims=True)
    return played


def as_legal_policy(game: Any, policy: Any, name: str = "policy") -> Policy:
    """`as_policy`, for a policy that must keep to the game's legal actions."""
    table, legal = as_policy(policy, game.shape, name), legal_actions(game)
    if legal is not None and (illegal := (table > 0) & ~legal).any():
        index = np.argwhere(illegal)[0]
        raise InputError(f"{name} gives a masked action the probability {table[tuple(index)]:.3g}{place(_AXES, index)}")
    return table
