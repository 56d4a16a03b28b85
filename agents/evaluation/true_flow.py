"""The flow of a game's only equilibrium, and how far a policy's own flow is from it."""

import math

import numpy as np

from mfg_agents.estimators.distances import flow_distance, node_shares
from mfg_agents.runs.result import Result
from mfg_envs import population_flow
from mfg_envs.arrays import Flow, Policy
from mfg_envs.errors import InputError
from mfg_envs.finite.tables import is_stationary
from mfg_envs.game import Game

# The largest game that is solved unasked, and the cells that all of its sweeps may cover.
_TRUE_FLOW_CELLS, _TRUE_FLOW_WORK = 500_000, 1_500_000_000
# A relative exploitability at which a flow may stand for the equilibrium's.
_CLOSE_ENOUGH = 1e-4


def true_flow_settings(game: object) -> dict[str, int]:
    """The arguments of `solve` for a flow to measure others against. It refuses a game that has no single one."""
    if not isinstance(game, Game):
        raise InputError("Only a finite game's model gives a true flow")
    has_aversion = (game.log_aversion or 0) > 0 and not game.crowd_in_transitions and not is_stationary(game)
    if not (has_aversion or game.strictly_monotone is True):
        raise InputError("The game is not known to be strictly monotone, so its equilibria need not be unique")
    if (cells := math.prod(game.shape)) > _TRUE_FLOW_CELLS:
        raise InputError(
            f"The game has {cells:,} cells, and only one of up to {_TRUE_FLOW_CELLS:,} is solved automatically"
        )
    return {"max_sweeps": min(_TRUE_FLOW_WORK // cells, 20_000)}


def true_flow_of(result: Result) -> Flow:
    """The flow of a run of `solve`, if it is close enough to the equilibrium to measure others against."""
    share = result.metrics["relative_exploitability"][-1]
    if not (result.converged or share <= _CLOSE_ENOUGH):
        raise InputError(f"solve reached a relative exploitability of only {share:.2g}")
    return np.asarray(result.flow)


def distance_to(true_flow: Flow, game: Game, policy: Policy) -> float:
    """The total variation distance of the policy's own flow from `true_flow`, averaged over the nodes.

    Nodes count as they do in the return: where discounting leaves almost no weight, any flow scores alike.
    """
    return flow_distance(population_flow(game, policy), true_flow, node_shares(game.node_weight))
