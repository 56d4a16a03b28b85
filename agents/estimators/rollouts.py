"""Playing a policy with nothing but `reset` and `step`, on a single or a vector environment."""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from mfg_envs.arrays import Array, Policy
from mfg_envs.envs.layers import spec_of
from mfg_envs.envs.protocol import AnyEnv, ManyEnv, SingleEnv
from mfg_envs.envs.wrappers import require_indices
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, discounted_length, draw_rows

_BATCH = 50_000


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
