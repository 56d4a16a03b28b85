"""The long-run distribution of a policy, from players who keep walking until their distribution has settled.

The early steps still show where the players began. So visits are counted over successive spans of time, each twice
as long as the one before, until two agree. Only the visits of one further span are kept.
"""

from bisect import bisect_right
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mfg_envs.arrays import Array, Policy, total_variation
from mfg_envs.envs.layers import AnyEnv
from mfg_envs.envs.wrappers import require_indices
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate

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
    require_indices(env, "Stepping to a stationary crowd's long run", single=True)
    rng, cumulative = np.random.default_rng(seed), cumulate(policy[0])
    states = rng.choice(len(start), players, p=start).tolist()
    env.reset(seed=int(rng.integers(2**31)))

    def walk(steps: int) -> Array:
        visits = np.zeros(len(start))
        for player, state in enumerate(states):
            is_over = True
            for u in rng.random(steps).tolist():
                if is_over and env.reset(options={"state": state})[0][1] != state:
                    raise InputError(
                        "Sampling a stationary crowd needs reset(options={'state': x}), which a wrapper here ignores. "
                        "Make the wrapper pass the options on."
                    )
                visits[state] += 1
                seen, _, terminated, truncated, _ = env.step(bisect_right(cumulative[state].data, u))
                state, is_over = int(seen[1]), terminated or truncated
            states[player] = state
        return visits

    return walk
