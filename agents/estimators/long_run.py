"""The long-run distribution of a policy, from players who keep walking until their distribution has settled.

The early steps still show where the players began. So visits are counted over successive spans of time, each twice
as long as the one before, until two agree. Only the visits of one further span are kept.
"""

from bisect import bisect_right
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from mfg_envs.arrays import Array, Policy, total_variation
from mfg_envs.envs.layers import AnyEnv, ManyEnv, SingleEnv
from mfg_envs.envs.wrappers import require_indices
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, draw_rows

#: Takes all players that many steps further, and returns their visits to each state.
Walk: TypeAlias = Callable[[int], Array]

# Whole cycles of the short periods fit into each span. Those of any other period even out as the spans grow.
_SPANS = tuple(120 * 2**k for k in range(9))
#: The most steps that one player takes.
LONGEST_WALK = sum(_SPANS) + _SPANS[-1]
# Two spans agree if they differ by less than this share of the error that as many independent draws would have.
_SHARE_OF_ERROR = 0.5


def long_run_visits(walk: Walk, players: int) -> Array:
    """The share of visits to each state, once two spans in a row have agreed."""
    before = walk(_SPANS[0]) / (_SPANS[0] * players)
    for span in _SPANS[1:]:
        shares = walk(span) / (span * players)
        moved = float(total_variation(shares, before))
        # The mean absolute error of a share is √(2/π) standard errors, and total variation is half of their sum.
        error = np.sqrt(shares * (1 - shares) / (2 * np.pi * players)).sum()
        if moved <= _SHARE_OF_ERROR * error:
            # What drift is left may all point one way, and so shift a mean by more than its noise. Let it fade.
            return np.asarray(walk(span) / (span * players))
        before = shares
    raise InputError(
        f"The sampled long-run distribution still moves by {moved:.2g} after {sum(_SPANS):,} steps. "
        "This chain mixes too slowly to sample: use ExactDensity."
    )


def stepped_walk(env: AnyEnv, policy: Policy, start: Array, players: int, seed: int) -> Walk:
    """A walk by `reset` and `step`. Where an episode is cut short, the next one is reset to its last state."""
    require_indices(env, "Playing a policy table")
    rng, cumulative = np.random.default_rng(seed), cumulate(policy[0])
    states = rng.choice(len(start), players, p=start)
    env.reset(seed=int(rng.integers(2**31)))

    def walk(steps: int) -> Array:
        visits = np.zeros(len(start))
        if isinstance(env, VectorEnv):
            for first in range(0, players, env.num_envs):
                _walk_together(env, cumulative, states[first : first + env.num_envs], steps, rng, visits)
        else:
            for player in range(players):
                states[player] = _walk_alone(env, cumulative, int(states[player]), steps, rng, visits)
        return visits

    return walk


def _require_placed(is_placed: bool) -> None:
    if not is_placed:
        raise InputError("Sampling a stationary crowd needs reset(options={'state': x}), which a wrapper here ignores")


def _walk_alone(env: SingleEnv, policy: Array, state: int, steps: int, rng: np.random.Generator, visits: Array) -> int:
    is_over = True
    for u in rng.random(steps).tolist():
        if is_over:
            _require_placed(env.reset(options={"state": state})[0][1] == state)
        visits[state] += 1
        seen, _, terminated, truncated, _ = env.step(bisect_right(policy[state].data, u))
        state, is_over = int(seen[1]), terminated or truncated
    return state


def _walk_together(
    env: ManyEnv, policy: Array, players: Array, steps: int, rng: np.random.Generator, visits: Array
) -> None:
    """Moves the states in `players`. Members of `env` beyond their number walk along uncounted."""
    states, finished = np.resize(players, env.num_envs), np.ones(env.num_envs, dtype=bool)
    restarts_at_once = env.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP
    for _ in range(steps):
        for state in np.unique(states[finished]).tolist():
            there = finished & (states == state)
            seen = env.reset(options={"state": state, "reset_mask": there})[0]
            _require_placed((seen[there, 1] == state).all())
        visits += np.bincount(states[: len(players)], minlength=len(visits))
        seen, _, terminated, truncated, info = env.step(draw_rows(policy[states], rng))
        states, finished = np.array(seen[:, 1]), terminated | truncated
        if restarts_at_once and finished.any():
            states[finished] = np.stack(info["final_obs"][finished])[:, 1]
    players[:] = states[: len(players)]
