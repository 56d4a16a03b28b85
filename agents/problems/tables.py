"""What the problems share whose policies and flows are tables."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_agents.estimators.densities import MonteCarloDensity
from mfg_agents.estimators.exploitability import flow_distance, node_shares
from mfg_agents.policies.averages import TableAverage
from mfg_agents.policies.valid import ValidPolicies
from mfg_agents.problems.base import Problem
from mfg_agents.protocols import Agent, Density
from mfg_agents.responders.exact import ExactAgent
from mfg_envs.arrays import Flow, Policy, as_flow, as_policy, total_variation
from mfg_envs.errors import InputError
from mfg_envs.finite.flows import checked_flow, flow_under, has_crowd_actions, state_flow
from mfg_envs.finite.masks import as_legal_policy, as_played, legal_actions, uniform_over_legal

_MAX_PASSES_WITHOUT_HORIZON = 40


class TableProblem(Problem):
    """A policy is (nodes, states, actions), and a flow (nodes, states)."""

    #: `estimate_own_flow` stops when a pass moves no node's crowd by more than this, in total variation.
    flow_tolerance = 1e-3

    def __init__(self, game: Any) -> None:
        super().__init__(game)
        self.valid = ValidPolicies()
        self._shares = node_shares(game.scenarios.probability)

    def first_policy(self, given: Any = None) -> Policy:
        return self.check_policy(uniform_over_legal(self.game) if given is None else given, "initial_policy")

    def check_policy(self, policy: Any, name: str) -> Policy:
        return policy if policy in self.valid else as_legal_policy(self.game, policy, name)

    def check_response(self, response: Any, agent: Agent, env: Any) -> Policy:
        if type(agent) is not ExactAgent:
            table = as_policy(response, self.game.shape, f"The policy from {type(agent).__name__}.best_response")
            response = as_played(table, legal_actions(self.game))
        return self.valid.add(response)

    def check_flow(self, flow: Any, name: str) -> Flow:
        return checked_flow(self.game, flow, name)

    def flow_distance(self, first: Flow, second: Flow) -> float:
        return flow_distance(first, second, self._shares)

    def estimate_flow(self, density: Density, env: Any, policy: Policy, seed: Callable[[], int]) -> Flow:
        name = type(density).__name__
        try:
            flow = density.estimate(env, policy, seed())
        except ValueError as error:
            if "read-only" not in str(error):
                raise
            raise InputError(f"{name}.estimate writes to a read-only policy or flow. Work on a copy.") from error
        if type(density) is MonteCarloDensity:
            return np.asarray(flow)
        if has_crowd_actions(self.game) and np.ndim(flow) == 2:  # An estimator may count states alone.
            return flow_under(self.game, as_flow(flow, self.game.shape[:2], f"The flow from {name}"), policy)
        return self.check_flow(flow, f"The flow from {name}")

    def _iterate_flow(self, flow_against: Callable[[Any, int], Flow], seed: int, crowd: Any) -> Flow:
        """Play against the flow of the pass before, with the same seed each time, until nothing moves.

        With a horizon, each pass gets at least one more time right, so there is a pass for each time at most.
        """
        n_times = int(self.game.scenarios.time[-1]) + 1
        has_horizon = n_times > 1 or self.game.discount == 1
        flow = flow_against(crowd, seed)
        for _ in range(n_times - 1 if has_horizon else _MAX_PASSES_WITHOUT_HORIZON):
            following = flow_against(self.as_crowd(flow), seed)
            moved = float(total_variation(state_flow(flow), state_flow(following)).max())
            if moved <= self.flow_tolerance:
                return following
            # Half steps keep a crowd with no horizon from swinging back and forth.
            flow = following if has_horizon else (flow + following) / 2
        if not has_horizon:
            warnings.warn(f"The estimate of the policy's own flow still moves by {moved:.2g} a pass", stacklevel=2)
        return flow

    def make_average(self, policy: Policy, flow: Flow) -> TableAverage:
        return TableAverage(policy, flow, self.valid, legal_actions(self.game))
