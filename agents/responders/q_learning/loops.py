"""The two loops of Q-learning. They draw the same random numbers, and so learn the same table."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mfg_envs._support.kernels import LONG_LOOP, Stream, inlined, kernel_using, run_interruptibly, stream_of, uniform
from mfg_envs.arrays import Array
from mfg_envs.envs.env import GameEnv
from mfg_envs.envs.layers import SingleEnv
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import END, INITIAL, Sampler, draw_start, draw_step


class Table(NamedTuple):
    q: Array  # (nodes, states, actions), and −∞ for a masked action
    greedy: Array  # (nodes, states): the best action, kept so that no step searches a row twice
    baseline: Array  # (nodes,)


class Phase(NamedTuple):
    steps: int
    rate: float
    epsilon: float
    discount: float
    random_starts: float
    greedy_episodes: float
    visit_decay: float
    #: (nodes, states, actions): the updates of each entry in this phase.
    visits: Array


class Choices(NamedTuple):
    """The legal actions of a game with masks."""

    counts: Array  # (nodes, states)
    actions: Array  # (nodes, states, actions): the legal ones come first

    @classmethod
    def of(cls, legal: Array, shape: tuple[int, int, int]) -> "Choices":
        actions = np.argsort(~legal, axis=2, kind="stable")
        return cls(np.broadcast_to(legal.sum(axis=2), shape[:2]), np.broadcast_to(actions, shape))


@inlined
def _pick(u: float, chance: float, count: int, otherwise: int) -> int:
    """With probability `chance` one of `count` choices, all from one uniform number."""
    return min(int(u / chance * count), count - 1) if u < chance else otherwise


@inlined
def _choose(
    greedy: Array, choices: Choices | None, n_actions: int, node: int, state: int, epsilon: float, u: float
) -> int:
    """With probability `epsilon` a random legal action, and otherwise the greedy one."""
    action = np.int64(greedy[node, state])
    if choices is None:  # Numba decides this as it compiles.
        action = np.int64(min(int(u / epsilon * n_actions), n_actions - 1) if u < epsilon else action)
    elif u < epsilon:
        count = choices.counts[node, state]
        action = choices.actions[node, state, min(int(u / epsilon * count), count - 1)]
    return action  # type: ignore[return-value]


@inlined
def _update(
    table: Table, phase: Phase, node: int, state: int, action: int, reward: float, child: int, after: int
) -> None:
    q, greedy = table.q, table.greedy
    target = reward - table.baseline[node]
    if child != END:
        target += phase.discount * q[child, after, greedy[child, after]]
    visits = phase.visits[node, state, action]
    phase.visits[node, state, action] = visits + 1
    rate = phase.rate / (1 + phase.visit_decay * phase.rate * np.float64(visits))
    change = rate * (target - q[node, state, action])
    q[node, state, action] += change
    if action != greedy[node, state]:
        if q[node, state, action] > q[node, state, greedy[node, state]]:
            greedy[node, state] = action
    elif change < 0:
        best, top = action, q[node, state, action]
        for other in range(q.shape[2]):
            if q[node, state, other] > top:
                best, top = other, q[node, state, other]
        greedy[node, state] = best


@kernel_using(draw_step)
def _learn(
    sampler: Sampler, limit: int, table: Table, phase: Phase, choices: Choices | None,
    chance: Stream, own: Stream, seen: Array, stop: Array,
) -> None:  # fmt: skip
    n_nodes, _, n_actions = table.q.shape
    node, state, steps_left, epsilon = END, 0, 0, 0.0
    for _ in range(phase.steps):
        if stop[0]:
            break
        if node == END or steps_left == 0:
            start = _pick(uniform(own), phase.random_starts, n_nodes, INITIAL)
            node, state, steps_left = max(start, 0), draw_start(sampler, start, uniform(chance)), limit
            epsilon = 0.0 if phase.greedy_episodes and uniform(own) < phase.greedy_episodes else phase.epsilon
        action = _choose(table.greedy, choices, n_actions, node, state, epsilon, uniform(own))
        reward, child, after = draw_step(sampler, node, state, action, uniform(chance))
        if phase.rate > 0:
            _update(table, phase, node, state, action, reward, child, after)
        else:
            seen[0, node] += reward
            seen[1, node] += 1
        node, state, steps_left = child, after, steps_left - 1


def learn_compiled(
    env: GameEnv, table: Table, phase: Phase, choices: Choices | None, seed: int, rng: np.random.Generator
) -> Array:
    """`learn_plain`, through the sampler behind `env.step`."""
    seen, stop, env_rng = np.zeros((2, len(table.q))), np.zeros(1, dtype=bool), np.random.default_rng(seed)
    streams = stream_of(env_rng), stream_of(rng)
    learn = partial(_learn, env.crowd.sampler, env.episodes.step_limit, table, phase, choices, *streams, seen, stop)
    if phase.steps < LONG_LOOP:
        learn()
    else:
        run_interruptibly([learn], stop)
    env.steps_taken += phase.steps
    return seen


def learn_plain(
    env: SingleEnv, table: Table, phase: Phase, choices: Choices | None, seed: int, rng: np.random.Generator
) -> Array:
    """Learn with `reset` and `step`. At rate 0 only watch, and return each node's total reward and visits."""
    n_nodes, n_states, n_actions = table.q.shape
    pick, choose, update = _pick.py_func, _choose.py_func, _update.py_func  # type: ignore[attr-defined]
    seen = np.zeros((2, n_nodes))

    def cell(observation: Array) -> tuple[int, int]:
        node, state = int(observation[0]), int(observation[1])
        if not (0 <= node < n_nodes and 0 <= state < n_states):
            raise InputError(f"The observation {observation} is outside MultiDiscrete([{n_nodes}, {n_states}])")
        return node, state

    node, state, over, epsilon = END, 0, True, 0.0
    for step in range(phase.steps):
        if over:
            start = pick(rng.random(), phase.random_starts, n_nodes, INITIAL)
            options = {} if start == INITIAL else {"options": {"node": start}}
            node, state = cell(env.reset(seed=None if step else seed, **options)[0])
            epsilon = 0.0 if phase.greedy_episodes and rng.random() < phase.greedy_episodes else phase.epsilon
        action = int(choose(table.greedy, choices, n_actions, node, state, epsilon, rng.random()))
        observation, reward, terminated, truncated, _ = env.step(action)
        child, after = (END, state) if terminated else cell(observation)
        if phase.rate > 0:
            update(table, phase, node, state, action, float(reward), child, after)
        else:
            seen[:, node] += float(reward), 1
        node, state, over = child, after, terminated or truncated
    return seen
