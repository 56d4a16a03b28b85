"""Playing a policy with nothing but `reset` and `step`: its returns, its gains and its Q."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from mfg_envs.arrays import Array, Policy
from mfg_envs.envs.layers import AnyEnv, ManyEnv, SingleEnv, spec_of
from mfg_envs.envs.wrappers import require_indices
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, discounted_length, draw_rows
from mfg_envs.policy import Actor, as_probabilities

_BATCH = 50_000
_EXPLORATION = 0.2


class Steps(NamedTuple):
    """A batch of transitions, one entry each."""

    episode: Array
    time: Array
    node: Array
    state: Array
    action: Array
    reward: Array
    next_node: Array
    next_state: Array
    terminated: Array


def rollouts(env: AnyEnv, policy: Policy, episodes: int, seed: int) -> Iterator[Steps]:
    """Whole episodes from the start. With one seed, two policies meet the same random numbers in each episode."""
    require_indices(env, "Playing a policy table")
    spec = spec_of(env)
    shape, discount = spec.shape, spec.discount
    limit = shape[0] if discount == 1 else max(shape[0], discounted_length(discount))
    # With no discount to cut it short, an episode gets one step more, which shows that it does not end.
    most_steps = limit + 1 if discount == 1 else limit
    cumulative, rng = cumulate(policy), np.random.default_rng(seed)
    if isinstance(env, VectorEnv):
        batches = _play_vector(env, cumulative, episodes, most_steps, rng)
    else:
        batches = _play_single(env, cumulative, episodes, most_steps, rng)
    for steps in batches:
        if steps.time.max() >= limit:
            raise InputError(
                f"An episode ran for more steps than its {shape[0]} node(s). End it with terminated=True, "
                "or for a game with no horizon give a discount below 1."
            )
        yield steps


def _play_single(env: SingleEnv, policy: Array, episodes: int, limit: int, rng: np.random.Generator) -> Iterator[Steps]:
    rows: list[tuple[object, ...]] = []
    for episode in range(episodes):
        node, state = env.reset(seed=int(rng.integers(2**32)))[0]
        for time, u in enumerate(rng.random(limit).tolist()):
            action = bisect_right(policy[node, state].data, u)
            after, reward, terminated, truncated, _ = env.step(action)
            rows.append((episode, time, node, state, action, reward, after[0], after[1], terminated))
            node, state = after
            if terminated or truncated:
                break
        if len(rows) >= _BATCH or episode == episodes - 1:
            yield Steps(*map(np.array, zip(*rows, strict=True)))
            rows = []


def _play_vector(env: ManyEnv, policy: Array, episodes: int, limit: int, rng: np.random.Generator) -> Iterator[Steps]:
    mode = env.metadata.get("autoreset_mode")
    for first in range(0, episodes, env.num_envs):
        seen = np.array(env.reset(seed=int(rng.integers(2**31)))[0])
        # One episode from each member: whatever follows its end is a restart, and is left out.
        running = np.arange(min(env.num_envs, episodes - first))
        for time in range(limit):
            actions = draw_rows(policy[seen[:, 0], seen[:, 1]], rng)
            after, rewards, terminated, truncated, info = env.step(actions)
            finished, after = terminated | truncated, np.array(after)
            if finished.any() and mode == AutoresetMode.SAME_STEP:
                after[finished] = np.stack(info["final_obs"][finished])
            elif finished.any() and mode == AutoresetMode.DISABLED:
                env.reset(options={"reset_mask": finished})
            columns = (*seen.T, actions, rewards, *after.T, terminated)
            yield Steps(first + running, np.full(len(running), time), *(each[running] for each in columns))
            seen, running = after, running[~finished[running]]
            if not len(running):
                break


def sampled_returns(env: AnyEnv, policy: Policy, episodes: int, seed: int) -> Array:
    """The discounted return of each episode."""
    discount, returns = spec_of(env).discount, np.zeros(episodes)
    for steps in rollouts(env, policy, episodes, seed):
        np.add.at(returns, steps.episode, discount**steps.time * steps.reward)
    return returns


def sampled_gains(env: AnyEnv, response: Policy, policy: Policy, episodes: int, seed: int) -> Array:
    """For each pair of episodes, what `response` earns above `policy`."""
    earned = sampled_returns(env, response, episodes, seed)
    return np.asarray(earned - sampled_returns(env, policy, episodes, seed))


def action_frequencies(
    envs: ManyEnv, actor: Actor, observe: Callable[[Array, Array], Array], episodes: int, rng: np.random.Generator
) -> Policy:
    """The table with the flow and the return of an actor that has a memory. It is uniform where no episode went."""
    shape, discount = (spec := spec_of(envs)).shape, spec.discount
    counts, is_endless = np.zeros(shape), shape[0] == 1 and discount < 1
    for _ in range(0, episodes, envs.num_envs):
        seen, memory, playing = envs.reset(seed=int(rng.integers(2**31)))[0], None, np.ones(envs.num_envs, dtype=bool)
        for time in range(discounted_length(discount) if is_endless else shape[0]):
            answer, memory = actor.act(observe(*seen.T), memory, np.full(len(seen), time == 0))
            chances = as_probabilities(answer, len(seen), shape[2]) * 1.0
            np.add.at(counts, tuple(seen[playing].T), chances[playing] * (discount**time if is_endless else 1))
            seen, _, terminated, truncated, _ = envs.step(draw_rows(cumulate(chances), rng))
            if not (playing := playing & ~(terminated | truncated)).any():
                break
    counts[counts.sum(axis=2) == 0] = 1
    return np.asarray(counts / counts.sum(axis=2, keepdims=True))


def sampled_q_values(env: AnyEnv, policy: Policy, episodes: int, seed: int) -> Array:
    """Batch TD(0): the Q that fits the transitions of `episodes` episodes, played with some random actions.

    An action that was not tried gets the value of its state, so it gains and loses nothing. A masked one gets −inf.
    """
    from scipy.sparse import csr_array

    spec = spec_of(env)
    shape, discount, legal = spec.shape, spec.discount, spec.legal
    explored = _EXPLORATION / shape[2] if legal is None else _EXPLORATION * legal / legal.sum(axis=2, keepdims=True)
    behaviour = (1 - _EXPLORATION) * policy + explored
    steps = Steps(*map(np.concatenate, zip(*rollouts(env, behaviour, episodes, seed), strict=True)))
    # Only the pairs and the cells that were seen take part, however large the game.
    pairs, pair, tries = _distinct(np.ravel_multi_index((steps.node, steps.state, steps.action), shape), policy.size)
    n_cells, cell = shape[0] * shape[1], pairs // shape[2]
    reward = np.bincount(pair, steps.reward) / tries
    goes_on = ~steps.terminated
    arrivals = (steps.next_node * shape[1] + steps.next_state)[goes_on]
    moves = csr_array((1 / tries[pair[goes_on]], (pair[goes_on], arrivals)), shape=(len(pairs), n_cells))
    weight = policy.ravel()[pairs] + 1e-12
    covered = np.bincount(cell, weight, n_cells)
    weight /= covered[cell]

    values: Array = np.zeros(n_cells)
    has_horizon = shape[0] > 1 or discount == 1
    backups = int(steps.time.max()) + 1 if has_horizon else 2 * discounted_length(discount)
    for _ in range(backups):
        q = reward + discount * (moves @ values)
        values = np.bincount(cell, weight * q, n_cells)
        if shape[0] == 1:  # An episode may be cut short in a state that none acted in.
            values[covered == 0] = values[covered > 0].mean()
    table = np.repeat(values, shape[2])
    table[pairs] = q
    return table.reshape(shape) if legal is None else np.where(legal, table.reshape(shape), -np.inf)


def _distinct(items: Array, limit: int) -> tuple[Array, Array, Array]:
    """`np.unique` with its inverse and counts, for integers below `limit`, without a sort."""
    counts = np.bincount(items, minlength=limit)
    present = np.flatnonzero(counts)
    return present, (np.cumsum(counts > 0) - 1)[items], counts[present]
