"""An actor in the form that unrolling a crowd needs: a table for each node and crowd."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from mfg_envs.arrays import Array, Flow, Policy, as_policy
from mfg_envs.errors import InputError, match_name
from mfg_envs.finite.signals import require_seen_states
from mfg_envs.finite.tables import as_legal_policy, as_played, legal_actions, legal_at
from mfg_envs.game import Game
from mfg_envs.paths.moments import MomentPolicy
from mfg_envs.paths.observations import CROWD_OBSERVATIONS, CrowdObserver, View, cells_in_batches, numbers_in
from mfg_envs.policy import Actor, TableActor, as_actor

#: A function of (nodes, the crowd's states at each) that gives a valid policy in shape (nodes, states, actions).
CrowdPolicy: TypeAlias = Callable[[Array, Flow], Policy]
_PROBED_OBSERVATIONS = 128


def crowd_observer(game: Game, observation: str) -> CrowdObserver:
    require_seen_states(game, "A policy that sees the crowd")
    kind = match_name("observation for a policy that sees the crowd", observation, CROWD_OBSERVATIONS)
    return CrowdObserver(kind, game.scenarios, game.grid, len(game.populations))


class SeesCrowd:
    """An actor as a `CrowdPolicy`."""

    def __init__(self, game: Game, actor: Actor) -> None:
        self._game, self._actor, self.observer = game, actor, crowd_observer(game, actor.observation)

    def __call__(self, nodes: Array, crowds: Flow) -> Policy:
        return self.at(nodes, self.observer.view(nodes, crowds))

    def at(self, nodes: Array, view: View) -> Policy:
        """The policy, in crowds whose `view` is known already."""
        shape, legal = (len(nodes), *self._game.shape[1:]), legal_actions(self._game)
        masks = None if legal is None else np.broadcast_to(legal_at(legal, nodes), shape)
        answers = [
            self._actor.probabilities(view(*cells), shape[2], None if masks is None else masks[cells])
            for cells in cells_in_batches(len(nodes), self._game.n_states, numbers_in(self.observer.space))
        ]
        checked = as_policy(np.concatenate(answers).reshape(shape), shape, "The probabilities from predict")
        return checked if legal is None else as_played(checked, legal_at(legal, nodes))


def _rows_of(table: Policy, nodes: Array, crowds: Flow) -> Policy:
    return np.asarray(table[nodes])


def as_crowd_policy(game: Game, policy: object) -> CrowdPolicy:
    """From whatever `as_actor` takes. A function gets `"crowd"` observations, unless it names others."""
    actor = as_actor(policy, "crowd")
    if isinstance(actor, TableActor):
        return partial(_rows_of, as_legal_policy(game, actor.table))
    if isinstance(actor, MomentPolicy):
        legal = legal_actions(game)
        fits = (len(actor.weights), *actor.weights.shape[2:]) == game.shape
        if not (fits and (actor.legal == (True if legal is None else legal)).all()):
            raise InputError("This policy is for a game with other nodes, states or legal actions than this one")
        return actor.tables
    played = SeesCrowd(game, actor)
    _require_repeatable(game, played)
    return played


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
