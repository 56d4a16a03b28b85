"""A policy's Q from rollouts alone."""

import numpy as np

from mfg_agents.estimators.rollouts import Steps, rollouts
from mfg_envs.arrays import Array, Policy
from mfg_envs.envs.layers import AnyEnv, spec_of
from mfg_envs.finite.sampling import discounted_length

_EXPLORATION = 0.2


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
