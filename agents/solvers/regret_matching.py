"""Predictive regret matching+."""

import numpy as np

from mfg_agents.problems.tables import TabularProblem
from mfg_agents.solvers.stepper import Stepper
from mfg_envs.arrays import Array, Policy

# Older regrets fade at least this fast, or huge early ones would stall it.
_MEMORY = 0.999
# A move is smooth if it differs from the last by less than this share. Regrets then shrink by this factor.
_SMOOTH, _SHRINKING = 0.3, 0.9


class RegretStepper(Stepper):
    """Predictive regret matching+ in each node and state. It has no rate to choose.

    Let A = Q − V be the advantage of each action under the current policy, against that policy's own flow. The regret R
    starts at 0, and step j does

        R ← max(βⱼ R + A, 0)
        π ∝ max(R + A, 0)

    The discount βⱼ = j^1.5 / (j^1.5 + 1) is Brown and Sandholm's, but at most 0.999. An action can reach probability 0
    exactly, so the method is quick where an equilibrium is mostly pure. A step is two sweeps.

    Large early regrets make later steps short. Where a decision hardly changes its own advantage, short steps circle
    round the equilibrium, and the prediction is too weak to draw them in. With `shrinks`, R therefore shrinks by a
    tenth after each step that nearly repeats the last one. That can cost accuracy where the crowd acts strongly, so it
    serves `solve`, which has Newton's method for such games.

    References:
        - Farina, Kroer and Sandholm (2021), *Faster Game Solving via Predictive Blackwell Approachability: Connecting
          Regret Matching and Mirror Descent*.
        - Brown and Sandholm (2019), *Solving Imperfect-Information Games via Discounted Regret Minimization*.
    """

    def __init__(self, problem: TabularProblem, start: Policy | None, shrinks: bool = False) -> None:
        super().__init__(problem, start)
        self._shrinks = shrinks
        self._current, self._steps = self.policy, 0
        self._regret, self._move = np.zeros(self.game.shape), np.zeros(self.game.shape)
        if start is not None:
            # Regrets that play this policy, and that weigh as much as the differences between its actions.
            losses = np.abs(np.nan_to_num(self._advantage(), neginf=0.0))
            self._regret = self._current * np.median(losses[losses > 0]) if losses.any() else self._regret
            self._steps = 10

    def _advantage(self) -> Array:
        mdp = self.problem.at_own_flow(self._current)
        values = mdp.values(self._current)
        advantage = values.q_table(mdp.dynamics, mdp.reward)
        advantage -= values.state[:, :, None]
        self.sweeps += 1
        return advantage

    def _advance(self) -> None:
        self._steps += 1
        advantage = self._advantage()
        self._regret = np.maximum(min(1 - 1 / (self._steps**1.5 + 1), _MEMORY) * self._regret + advantage, 0)
        weights = np.maximum(self._regret + advantage, 0)
        total = weights.sum(axis=2, keepdims=True)
        before = self._current
        self._current = self.problem.valid.add(np.divide(weights, total, out=np.array(before), where=total > 0))
        self._consider(self._current)
        last_move, self._move = self._move, self._current - before
        if self._shrinks and np.linalg.norm(self._move - last_move) < _SMOOTH * np.linalg.norm(self._move):
            self._regret = _SHRINKING * self._regret
