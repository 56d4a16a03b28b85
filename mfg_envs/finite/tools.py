"""The exact tools as users call them, with their input checked.

Write μ^π for the flow of a crowd that plays the policy π, and J(π, μ) = E Σₜ γᵗ r(xₜ, aₜ, μₜ) for the return of one
player who follows π while the crowd follows μ. A best response to μ maximises J(·, μ). The exploitability of π is

    φ(π) = max over π′ of J(π′, μ^π) − J(π, μ^π).

It is never negative, and it is 0 exactly at a Nash equilibrium.
"""

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.tables import as_legal_policy, checked_flow, uniform_over_legal
from mfg_envs.game import Game, as_game


def freeze(game: Game, flow: ArrayLike | None) -> FrozenMDP:
    """The game at `flow`; for None, at the uniform policy's flow."""
    if flow is None:
        return FrozenMDP.at_own_flow(game, uniform_policy(game))
    return FrozenMDP(game, checked_flow(as_game(game), flow))


def uniform_policy(game: Game) -> Policy:
    """Make the policy under which every legal action is equally likely.

    Args:
        game: A finite game.

    Returns:
        A new array of probabilities, in shape (nodes, states, actions).
    """
    return np.array(uniform_over_legal(as_game(game)), order="C")


def population_flow(game: Game, policy: ArrayLike) -> Flow:
    """Compute the crowd's distribution at each node, when everyone plays one policy.

    With no horizon there is one node. Its flow is the normalised discounted occupancy, or in a stationary game the
    long-run distribution.

    Args:
        game: A finite game.
        policy: The probability of each action, in shape (nodes, states, actions). Masked actions must have none.

    Returns:
        The flow, in shape (nodes, states), or with a crowd of actions (nodes, states, actions). Each node's part sums
        to 1.

    Raises:
        InputError: If `policy` is no policy of this game, or no stationary crowd is found for it.
    """
    return FrozenMDP.at_own_flow(game, as_legal_policy(as_game(game), policy)).flow.copy()


def best_response(game: Game, flow: ArrayLike) -> Policy:
    """Compute the optimal policy of one player against a crowd that does not react.

    Args:
        game: A finite game.
        flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions).

    Returns:
        A policy in shape (nodes, states, actions), which spreads evenly over actions that tie.
    """
    return freeze(game, flow).best_response()


def q_values(game: Game, flow: ArrayLike, policy: ArrayLike | None = None) -> Array:
    """Compute the value of each action against a fixed crowd: its reward, plus the discounted value that follows.

    Args:
        game: A finite game.
        flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions).
        policy: The policy that the player follows afterwards, in shape (nodes, states, actions). None gives the optimal
            Q.

    Returns:
        Q in shape (nodes, states, actions). It is −inf for a masked action.
    """
    return freeze(game, flow).q_values(None if policy is None else as_legal_policy(game, policy))


def expected_return(game: Game, policy: ArrayLike, flow: ArrayLike) -> float:
    """Compute the expected discounted return J(π, μ) of one player against a fixed crowd.

    Args:
        game: A finite game.
        policy: The player's policy π, in shape (nodes, states, actions).
        flow: The crowd μ, in shape (nodes, states), or with a crowd of actions (nodes, states, actions).

    Returns:
        The return of a player who starts from the initial distribution, or in a stationary game from `flow`.
    """
    mdp = freeze(game, flow)
    return float(mdp.values(as_legal_policy(game, policy)).state[0] @ mdp.start)


def exploitability_by_population(game: Game, policy: ArrayLike) -> dict[str, float]:
    """Compute what a player of each population gains by leaving a policy while everyone else keeps to it.

    Args:
        game: A finite game.
        policy: The probability of each action, in shape (nodes, states, actions). Masked actions must have none.

    Returns:
        A dict from each population's name to its exploitability.
    """
    table = as_legal_policy(as_game(game), policy)
    _, gains = FrozenMDP.at_own_flow(game, table).returns_and_gains(table)
    return dict(zip(game.populations, gains, strict=True))


def exploitability(game: Game, policy: ArrayLike) -> float:
    """Compute what one player gains by leaving a policy while everyone else keeps to it.

    That is the best return against the policy's own flow, less the policy's return against it. It is 0 exactly at a
    Nash equilibrium.

    Args:
        game: A finite game.
        policy: The probability of each action, in shape (nodes, states, actions). Masked actions must have none.

    Returns:
        The gain, in the units of the rewards. With several populations it is their mean, weighted by mass.
    """
    table = as_legal_policy(as_game(game), policy)
    return FrozenMDP.at_own_flow(game, table).exploitability(table)
