"""What the methods share that search a game's model for an equilibrium."""

import math
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

import numpy as np

from mfg_agents.problems.tables import TabularProblem
from mfg_envs.arrays import Array, Policy, read_only
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.tables import reward_table, state_flow
from mfg_envs.game import Game


def random_policy(uniform: Policy, seed: int | np.random.Generator) -> Policy:
    """A policy far from even, over the legal actions."""
    weights = np.random.default_rng(seed).exponential(size=uniform.shape) ** 3 * uniform
    return np.asarray(weights / weights.sum(axis=2, keepdims=True))


def reward_variation(mdp: FrozenMDP, policy: Policy, nudge: float = 1e-3) -> float:
    """How much the rewards that `policy` and its response earn differ within a node, plus their slope in the crowd.

    It is summed over the nodes as a return is. An offset does not enter it, nor does a penalty that nobody pays. The
    slope is taken along a move of the share `nudge` of the crowd.
    """
    game, nodes = mdp.game, np.arange(len(mdp.flow))
    played = (policy + mdp.best_response()) / 2
    mass = state_flow(mdp.flow_of(played))[:, :, None] * played
    cells = np.unravel_index(np.flatnonzero(mass > 0), mass.shape)

    def earned(rewards: Array) -> Array:
        return np.asarray(np.broadcast_to(rewards, mass.shape)[cells])

    commonest = np.divmod(mass.reshape(len(nodes), -1).argmax(axis=1), game.n_actions)
    rewards = earned(mdp.reward)
    spread = np.abs(rewards - np.broadcast_to(mdp.reward, mass.shape)[nodes, *commonest][cells[0]])

    # A random move within each population. Of the two ways along it, one may run into a penalty and the other not.
    crowd = mdp.flow.reshape(len(nodes), len(game.populations), -1)
    move = crowd * np.random.default_rng(0).uniform(-nudge, nudge, crowd.shape)
    move -= crowd * move.sum(axis=2, keepdims=True) / game.population_mass[:, None]
    one, other = (
        np.abs(earned(reward_table(game, nodes, read_only(moved.reshape(mdp.flow.shape)))) - rewards)
        for moved in (crowd + move, crowd - move)
    )
    return float((game.node_weight[cells[0]] * mass[cells]) @ (spread + np.minimum(one, other) / nudge))


def rewards_tie(mdp: FrozenMDP, policy: Policy, noise: float) -> bool:
    """Whether the rewards differ only by rounding, and that rounding is small in their own unit too.

    It moves a quarter of the crowd, since the slope along a short move would magnify the noise.
    """
    return reward_variation(mdp, policy, nudge=0.25) <= min(noise, 1e-3)


class OutOfTime(Exception):
    """Ends a step early. The search can go on later."""


class Stepper(ABC):
    """A method that improves a policy step by step. Its attributes are its whole state.

    Attributes:
        policy: the best policy that it has met, by exact exploitability.
        exploitability: that policy's.
        sweeps: the work so far. A sweep is one backward and one forward pass over the game.
    """

    policy: Policy

    def __init__(self, problem: TabularProblem, start: Policy | None) -> None:
        """`start` is a valid policy that no other code will change. None is the uniform policy."""
        self.problem, self.sweeps, self.exploitability = problem, 0, math.inf
        self._deadline = math.inf
        self._consider(problem.first_policy().copy() if start is None else start)
        # Its exploitability and its sweeps at the time when it last halved its exploitability.
        self._halved_to, self._halved_at = self.exploitability, 0

    @property
    def game(self) -> Game:
        return self.problem.game

    @abstractmethod
    def _advance(self) -> None:
        """The work of one step."""

    def step(self, deadline: float = math.inf) -> None:
        """Take one step, or as much of it as fits before `time.perf_counter` reaches the deadline."""
        self._deadline = deadline
        with suppress(OutOfTime):
            self._advance()
        if self.exploitability <= self._halved_to / 2:
            self._halved_to, self._halved_at = self.exploitability, self.sweeps

    def has_stalled(self, sweeps: int) -> bool:
        """Whether it has not halved its exploitability for this many sweeps, nor for as long as that last took."""
        return self.sweeps - self._halved_at > max(sweeps, self._halved_at)

    def _count_sweep(self) -> None:
        """Before one of the many in a long step."""
        if time.perf_counter() >= self._deadline:
            raise OutOfTime
        self.sweeps += 1

    def _consider(self, table: Policy, values: Array | None = None) -> FrozenMDP:
        """Score a valid policy that no other code will change, and keep it if it is the best so far.

        Returns the game frozen at its flow. `values` is a guess of the optimal ones there.
        """
        policy = table if table in self.problem.valid else self.problem.valid.add(table)
        mdp = self.problem.at_own_flow(policy)
        mdp.guess = values
        self.sweeps += 1
        exploitability = self.problem.exploitability(policy)
        if exploitability < self.exploitability:
            self.policy, self.exploitability = policy, exploitability
        return mdp

    def state_dict(self) -> dict[str, Any]:
        return _copied({name: value for name, value in vars(self).items() if name != "problem"})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(_copied(state))


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    """A stepper changes its dicts in place, and never its arrays."""
    return {name: dict(value) if isinstance(value, dict) else value for name, value in state.items()}
