"""What the solvers share that search a game's model for an equilibrium."""

import math
import time
from typing import Any

import numpy as np

from mfg_agents.problems import as_tabular_problem
from mfg_agents.solvers.solver import Solver
from mfg_agents.solvers.warm_starts import as_warm_start
from mfg_envs.arrays import Array, Policy, read_only
from mfg_envs.finite.flows import state_flow
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.tables import reward_table


def random_policy(uniform: Policy, seed: int | np.random.Generator) -> Policy:
    """A policy far from even, over the legal actions."""
    weights = np.random.default_rng(seed).exponential(size=uniform.shape) ** 3 * uniform
    return np.asarray(weights / weights.sum(axis=2, keepdims=True))


def stakes_at(mdp: FrozenMDP, policy: Policy, nudge: float = 1e-3) -> float:
    """How much the rewards that `policy` and its response earn differ within a node, plus their slope in the crowd.

    It is summed over the nodes as a return is. An offset does not enter it, nor does a penalty that nobody pays. The
    slope is taken along a move of the share `nudge` of the crowd.
    """
    game, nodes = mdp.game, np.arange(len(mdp.flow))
    played = (policy + mdp.best_response()) / 2
    mass = state_flow(mdp.flow_of(played))[:, :, None] * played

    def earned(rewards: Array) -> Array:
        return np.where(mass > 0, rewards, 0.0).reshape(len(nodes), -1)

    rewards, weights = earned(mdp.reward), mass.reshape(len(nodes), -1)
    spread = np.abs(rewards - rewards[nodes, weights.argmax(axis=1), None])

    # A random move within each population. Of the two ways along it, one may run into a penalty and the other not.
    crowd = mdp.flow.reshape(len(nodes), len(game.populations), -1)
    move = crowd * np.random.default_rng(0).uniform(-nudge, nudge, crowd.shape)
    move -= crowd * move.sum(axis=2, keepdims=True) / game.population_mass[:, None]
    one, other = (
        np.abs(earned(reward_table(game, nodes, read_only(moved.reshape(mdp.flow.shape)))) - rewards)
        for moved in (crowd + move, crowd - move)
    )
    return float(game.node_weight @ (weights * (spread + np.minimum(one, other) / nudge)).sum(axis=1))


class OutOfTime(Exception):
    """Ends a round early. The search can go on later."""


class Search(Solver):
    """Its policy is the best one that it has met, by exact exploitability.

    Its work is logged as `sweeps`. A sweep is one backward and one forward pass over the game.
    """

    #: By `time.perf_counter`.
    _deadline = math.inf

    def __init__(self, game: object, initial_policy: object, seed: int, name: str) -> None:
        self._tables = as_tabular_problem(game, name)
        super().__init__(self._tables, seed)
        start = as_warm_start(initial_policy)
        self.initial_policy = start.label
        self._sweeps, self._lowest = 0, math.inf
        is_known = isinstance(start.policy, np.ndarray) and start.policy in self._tables.valid
        self._consider(np.asarray(start.policy) if is_known else self._tables.first_policy(start.policy).copy())

    def _count_sweep(self) -> None:
        """Before one of the many in a long round."""
        if time.perf_counter() >= self._deadline:
            raise OutOfTime
        self._sweeps += 1

    def _consider(self, table: Policy, values: Array | None = None) -> FrozenMDP:
        """Score a valid policy that no other code will change, and keep it if it is the best so far.

        Returns the game frozen at its flow. `values` is a guess of the optimal ones there.
        """
        policy = table if table in self._tables.valid else self._tables.valid.add(table)
        mdp = self._tables.at_own_flow(policy)
        mdp.guess = values
        self._sweeps += 1
        exploitability = self._tables.exploitability(policy)
        if exploitability < self._lowest:
            self.policy, self._lowest = policy, exploitability
        return mdp

    def metrics(self) -> dict[str, float]:
        """Return the work so far, as `sweeps`."""
        return {"sweeps": self._sweeps}

    def state_dict(self) -> dict[str, Any]:
        """Return the best policy, its exploitability and the work so far."""
        return {"policy": self.policy, "lowest": self._lowest, "sweeps": self._sweeps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the best policy, its exploitability and the work so far.

        Args:
            state: what `state_dict` returned.
        """
        self.policy = self._tables.check_policy(state["policy"], "The run's policy")
        self._lowest, self._sweeps = float(state["lowest"]), int(state["sweeps"])
