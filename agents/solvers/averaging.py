"""Fictitious play with secant steps, for actions that are a fine grid of amounts."""

import numpy as np

from mfg_agents.problems.tables import TabularProblem
from mfg_agents.solvers.stepper import Stepper
from mfg_envs.arrays import Array, Policy
from mfg_envs.finite.tables import state_flow


class Averaging(Stepper):
    """A step moves a share of the players to the best response. The transitions must be free of the crowd.

    Among many close actions, the flow g(μ) of the best response to a crowd μ is nearly smooth. The share is then
    Barzilai and Borwein's (1988): the one that would cancel g(μ) − μ, to judge by how the last step changed that.
    """

    def __init__(self, problem: TabularProblem, start: Policy | None) -> None:
        super().__init__(problem, start)
        self._current, self._share = self.policy, 0.5
        self._excess: Array | None = None

    def _advance(self) -> None:
        mdp = self.problem.at_own_flow(self._current)
        mixture = mdp.best_response()
        own, response = mdp.state_flow, state_flow(mdp.flow_of(mixture))
        # Cumulative sums count a short move for little, as prices do.
        excess = (response - own).cumsum(axis=1)
        if self._excess is not None:
            change = self._excess - excess
            ratio = np.vdot(self._excess, change) / (np.vdot(change, change) or 1)
            self._share = min(self._share * max(float(ratio), 0.25), 1.0)
        self._excess = excess
        # A state that neither visits takes their plain mean.
        kept, moved = (1 - self._share) * (own + 1e-300), self._share * (response + 1e-300)
        mixture *= (moved / (kept + moved))[:, :, None]
        mixture += (kept / (kept + moved))[:, :, None] * self._current
        del mdp  # Its tables are large.
        self._current = self.problem.valid.add(mixture)
        self._consider(self._current)
