"""Policy tables: from action values, and from a learner's function of observations."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mfg_envs.arrays import Array, Batch, Policy, as_policy
from mfg_envs.envs.env import GameEnv
from mfg_envs.envs.layers import AnyEnv, EnvList, crowd_episodes, single_space, spec_of
from mfg_envs.envs.wrappers import observer_of, view_of
from mfg_envs.finite.signals import SignalGame
from mfg_envs.finite.tables import as_played
from mfg_envs.paths.observations import as_observations, cells_in_batches, numbers_in
from mfg_envs.policy import Actor, FunctionActor, as_probabilities, require_takes_arrays


def softmax(scores: Array, temperature: float = 1.0) -> Policy:
    """In proportion to exp(score / temperature). At 0, evenly over the best actions."""
    gaps = scores - scores.max(axis=-1, keepdims=True)
    with np.errstate(over="ignore"):
        weights = np.exp(gaps / temperature, out=gaps) if temperature else (gaps == 0).astype(np.float64)
    weights /= weights.sum(axis=-1, keepdims=True)
    return np.asarray(weights)


def all_observations(env: AnyEnv | EnvList) -> Iterator[tuple[tuple[Array, Array], Any]]:
    """Every node and state in batches, each with its observations."""
    observe = env.observe if isinstance(env, GameEnv) else observer_of(env)
    (n_nodes, n_states, _), numbers = spec_of(env).shape, numbers_in(single_space(env, "observation"))
    return ((cells, observe(*cells)) for cells in cells_in_batches(n_nodes, n_states, numbers))


def table_of(env: AnyEnv | EnvList, predict: Callable[..., Any], masks: Array | None, name: str) -> Policy:
    """The checked answers of `predict` at every node and state. If there are `masks`, it gets them."""
    table = np.empty(shape := spec_of(env).shape)
    for cells, seen in all_observations(env):
        masking = {} if masks is None else {"action_masks": np.broadcast_to(masks, shape)[cells]}
        table[cells] = as_probabilities(predict(seen, **masking), len(cells[0]), shape[2])
    return as_policy(table, shape, name)


def table_along_histories(game: SignalGame, actor: Actor, observe: Callable[[Array, Array], Any]) -> Policy:
    """What an actor with a memory does after each history, found by playing it every whole history from time 0.

    Histories that begin alike repeat that work. In return the memory is never looked into, and may have any form.
    """
    histories, time, table = game.histories, game.scenarios.time, np.zeros(game.shape)
    for end in np.flatnonzero(time == time[-1]).tolist():
        for _, whole in cells_in_batches(1, histories.count[end]):
            memory, count = None, len(whole)
            for node, states in histories.beginnings(end, whole):
                answer, memory = actor.act(observe(np.full(count, node), states), memory, np.full(count, node == 0))
                np.add.at(table[node], states, as_probabilities(answer, count, game.n_actions).astype(float))
    table[table.sum(axis=2) == 0] = 1  # The spare states.
    return np.asarray(table / table.sum(axis=2, keepdims=True))


def _through(view: Callable[[Array], object], predict: Callable[..., object], rows: Batch, **masks: Array) -> object:
    # A copy, since the environment shows these same rows to later episodes.
    return predict(view(as_observations(rows) if isinstance(rows, dict) else np.array(rows, np.float32)), **masks)


def as_function(env: AnyEnv | EnvList, predict: Callable[..., object], takes_masks: bool = False) -> Actor:
    """`predict` as a function of the observations inside the wrappers of `env`, whose episodes draw their crowds."""
    episodes = crowd_episodes(env)
    assert episodes is not None
    return FunctionActor(partial(_through, view_of(env), predict), episodes.observer.kind, takes_masks)


def tabulate(env: AnyEnv | EnvList, predict: Callable[[Any], Any]) -> Any:
    """Turn a learner's function of observations into the policy that `best_response` must return.

    It calls `predict` on the observation of every node and state. Stateless observation wrappers are applied, and so
    are frozen normalisers: Gymnasium's `NormalizeObservation` with `update_running_mean = False`, and `VecNormalize`
    with `training = False`.

    Args:
        env: the environment that the learner trained on, with its wrappers.
        predict: a function from a batch of `env`'s observations to actions in shape (batch,), or to their probabilities
            in shape (batch, actions).

    Returns:
        The probabilities of the actions, in shape (nodes, states, actions). That of a masked action goes to the first
        legal one, which is what a step would take. A policy that sees the crowd fits in no table. So for an environment
        of `make_crowd_env`, or of a solver with `starts`, it returns a function that applies the wrappers to a batch of
        observations and then calls `predict`.

    Raises:
        ValueError: if a wrapper has a memory, or changes or repeats actions, or if `predict` returns neither actions
            nor probabilities.
    """
    require_takes_arrays("predict", predict)
    if crowd_episodes(env) is not None:
        return as_function(env, predict)
    return as_played(table_of(env, predict, None, "The probabilities from predict"), spec_of(env).legal)
