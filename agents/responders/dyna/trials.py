"""Trying actions: one step from each of many chosen cells. Both paths draw the same random numbers.

A *cell* is a flat index into a table of shape (nodes, states, actions).
"""

import math
from typing import NamedTuple

import numpy as np

from mfg_envs._support.kernels import kernel_using
from mfg_envs.arrays import Array
from mfg_envs.envs.env import GameEnv
from mfg_envs.envs.layers import SingleEnv
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import END, Sampler, draw_step

_NEEDS_RESETS = (
    'DynaAgent needs a reset(options={{"node": n, "state": x}}) that starts the episode there, but {}. '
    "Make reset honour both options, or use another agent, such as q-learning."
)


class Trials(NamedTuple):
    """One entry a step."""

    reward: Array
    child: Array  # the next node, or END
    after: Array  # the next state


def pass_length(shape: tuple[int, ...], legal: Array | None) -> int:
    """The cells whose action is legal."""
    return math.prod(shape) if legal is None else int(np.count_nonzero(legal)) * (shape[0] // len(legal))


def _empty(count: int) -> Trials:
    return Trials(np.empty(count), np.empty(count, np.int32), np.empty(count, np.int32))


@kernel_using(draw_step)
def _try(sampler: Sampler, n_states: int, n_actions: int, cells: Array, uniforms: Array, trials: Trials) -> None:
    for index in range(len(cells)):
        place, action = divmod(cells[index], n_actions)
        node, state = divmod(place, n_states)
        reward, child, after = draw_step(sampler, node, state, action, uniforms[index, 1])
        trials.reward[index], trials.child[index], trials.after[index] = reward, child, after


def try_compiled(env: GameEnv, shape: tuple[int, int, int], cells: Array, seed: int) -> Trials:
    """`try_plain`, through the sampler behind `env.step`."""
    trials = _empty(len(cells))
    # Each reset takes a random number too, even when it is told where to start.
    uniforms = np.random.default_rng(seed).random((len(cells), 2))
    _try(env.crowd.sampler, shape[1], shape[2], cells, uniforms, trials)
    env.steps_taken += len(cells)
    return trials


def try_plain(env: SingleEnv, shape: tuple[int, int, int], cells: Array, seed: int) -> Trials:
    """For each cell, `reset` at its node and state, and `step` with its action."""
    trials = _empty(len(cells))
    n_nodes, n_states, n_actions = shape
    for index, cell in enumerate(cells.tolist()):
        place, action = divmod(cell, n_actions)
        node, state = divmod(place, n_states)
        _reset_at(env, node, state, None if index else seed)
        observation, reward, terminated, _, _ = env.step(action)
        child, after = (END, state) if terminated else (int(observation[0]), int(observation[1]))
        if not (terminated or (0 <= child < n_nodes and 0 <= after < n_states)):
            raise InputError(f"The observation {observation} is outside MultiDiscrete([{n_nodes}, {n_states}])")
        if not terminated and n_nodes > 1 and child <= node:
            raise InputError(
                f"DynaAgent needs nodes that are numbered in time order, but a step led from node {node} to {child}. "
                "End the episode at the last time, or use another agent, such as q-learning."
            )
        trials.reward[index], trials.child[index], trials.after[index] = float(reward), child, after
    return trials


def _reset_at(env: SingleEnv, node: int, state: int, seed: int | None) -> None:
    try:
        observation, _ = env.reset(seed=seed, options={"node": node, "state": state})
    except (TypeError, ValueError, LookupError, AssertionError, RuntimeError) as error:
        raise InputError(_NEEDS_RESETS.format(f"at [{node}, {state}] it raised {error!r}")) from error
    if (start := [int(observation[0]), int(observation[1])]) != [node, state]:
        raise InputError(_NEEDS_RESETS.format(f"asked for [{node}, {state}], it started at {start}"))
