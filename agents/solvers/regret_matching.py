"""Predictive regret matching+."""

from typing import Any

import numpy as np

from mfg_agents.solvers.search import Search
from mfg_envs.arrays import Array
from mfg_envs.game import Game

# Older regrets fade at least this fast, or huge early ones would stall it.
_MEMORY = 0.999


class RegretMatching(Search):
    """Predictive regret matching+ in each node and state. It has no rate to choose.

    Let A = Q − V be the advantage of each action under the current policy, against that policy's own flow. The regret R
    starts at 0, and round j does

        R ← max(βⱼ R + A, 0)
        π ∝ max(R + A, 0)

    The discount βⱼ = j^1.5 / (j^1.5 + 1) is Brown and Sandholm's, but at most 0.999. An action can reach probability 0
    exactly, so the method is quick where an equilibrium is mostly pure. A round is two sweeps, and the result is the
    best round's policy.

    Args:
        game: a finite game.
        initial_policy: the policy of round 0, as a table of shape (nodes, states, actions), a `Result` or a run's
            folder. By default it is the uniform policy.
        seed: the seed that the run records. The solver draws nothing from it.

    References:
        - Farina, Kroer and Sandholm (2021), *Faster Game Solving via Predictive Blackwell Approachability: Connecting
          Regret Matching and Mirror Descent*.
        - Brown and Sandholm (2019), *Solving Imperfect-Information Games via Discounted Regret Minimization*.
    """

    def __init__(self, game: Game, initial_policy: object = None, seed: int = 0) -> None:
        super().__init__(game, initial_policy, seed, "Regret matching")
        self._current, self._rounds = self.policy, 0
        self._mdp = self._tables.at_own_flow(self._current)
        self._regret = np.zeros(self.game.shape)
        if initial_policy is not None:
            # Regrets that play this policy, and that weigh as much as the differences between its actions.
            losses = np.abs(np.nan_to_num(self._advantage(), neginf=0.0))
            self._regret = self._current * np.median(losses[losses > 0]) if losses.any() else self._regret
            self._rounds = 10

    def _advantage(self) -> Array:
        values = self._mdp.values(self._current)
        advantage = values.q_table(self._mdp.dynamics, self._mdp.reward)
        advantage -= values.state[:, :, None]
        self._sweeps += 1
        return advantage

    def play_round(self) -> None:
        self._rounds += 1
        advantage = self._advantage()
        self._regret = np.maximum(min(1 - 1 / (self._rounds**1.5 + 1), _MEMORY) * self._regret + advantage, 0)
        weights = np.maximum(self._regret + advantage, 0)
        total = weights.sum(axis=2, keepdims=True)
        self._current = np.divide(weights, total, out=np.array(self._current), where=total > 0)
        self._mdp = self._consider(self._current)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "current": self._current, "regret": self._regret, "rounds": self._rounds}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._current = self._tables.check_policy(state["current"], "The run's policy")
        self._regret, self._rounds = state["regret"], int(state["rounds"])
        self._mdp = self._tables.at_own_flow(self._current)
