"""Learn a model of the game from whole episodes, and move the crowd in that model."""

import copy
import math
from collections.abc import Callable
from contextlib import closing

import numpy as np

from mfg_agents.estimators.rollouts import Steps, rollouts
from mfg_agents.policies.tables import softmax
from mfg_agents.problems.base import CountedEnv, EnvOptions
from mfg_agents.protocols import State
from mfg_agents.solvers.solver import Solver
from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import discounted_length
from mfg_envs.finite.tables import flow_under, is_stationary, uniform_over_legal
from mfg_envs.game import Game

# The steps of a round. Short ones give a small budget many rounds, and long ones spare a large budget the planning.
_GROWTH, _SHORT_ROUND, _LONG_ROUND, _MAX_EPISODES = 1 / 32, 512, 6000, 2**16
# The shares of the sampled actions that follow the policy, that follow the explorer, and that are uniform.
_ON_POLICY, _EXPLORING, _UNIFORM = 0.5, 0.4, 0.1
# In logits, the most by which an action that gains may trail. In steps, the farthest that the policy looks ahead.
_COMEBACK, _MAX_LOOKAHEAD = 4.0, 16.0
# What each round keeps of the sums that say how smooth the steps are.
_MEMORY = 0.9


class LearnedModel(Solver):
    """Learns a model from whole episodes, and runs mirror descent in it. It has nothing to tune.

    A game's moves seldom change from round to round, so every step that was ever sampled goes on serving, and the crowd
    costs no samples at all. The solver is told the table's shape, the discount, the masks and the form of a flow. In a
    stationary game it is also told the start, which no episode shows. Each round does the following.

    1. It pushes the policy through the model, and gives that flow to the environment.
    2. It plays whole episodes. Half the actions follow the policy, a tenth are uniform, and the rest follow an
       explorer, which learns as in step 4 to seek the cells that were tried longest ago.
    3. It counts the starts, the branches of the common noise and the moves, and keeps each cell's latest mean reward.
       The moves of all nodes are pooled, and regressed on the crowd's share in the player's own state. Each branch's
       own counts, which fade, correct the pool as far as they differ from it by more than noise.
    4. It takes the policy's advantages A = Q − V in the model. At each node and state that the round visited, it adds
       A / √G to the logits, but no less than −1. G is the sum over the rounds of (maxₐ A)², as in AdaGrad. An action
       whose advantage is positive then gets a logit of at least the largest less 4.
    5. The policy is the softmax of the logits plus k times that last step, which damps the slow cycles of a game that
       is not monotone. Here k + 1, at most 17, is the recent steps' mean square over that of their changes. Where
       the steps are mostly noise, k is 0.

    A round takes a 32nd of the steps so far or of the legal cells, whichever is more, and at least 512. It takes at
    most two for each legal cell, or 6,000 if that is more. The steps are then rounded up to whole episodes.

    Args:
        game: a finite game, or a function that makes a simulator.
        seed: the seed of the whole run.
        discount: a simulator's discount, by default 1. A game has its own.

    Raises:
        ValueError: if the game is continuous, or a simulator's nodes are not numbered in time order from 0.

    References:
        Duchi, Hazan and Singer (2011), *Adaptive Subgradient Methods for Online Learning and Stochastic Optimization*.
    """

    def __init__(self, game: Game | Callable[[], object], seed: int = 0, *, discount: float | None = None) -> None:
        from mfg_agents.estimators.counted_game import CrowdCounts  # It imports SciPy.

        super().__init__(game, seed, discount=discount)
        if self.problem.kind != "tables":
            raise InputError(
                f"LearnedModel learns a table, so it needs a finite game or a simulator, and not {self.problem.noun}. "
                "Use fictitious play or self-play with a deep agent."
            )
        self._uniform, self._counts = uniform_over_legal(self.game), CrowdCounts(self.game.shape)
        self._player, self._explorer = _AdaGrad(self._uniform > 0), _AdaGrad(self._uniform > 0)
        self.policy = self._player.policy()
        self.ledger.counter("density_steps")

    def play_round(self) -> None:
        """Sample episodes in the model's crowd, count them, and take one step of the policy."""
        from mfg_agents.estimators.counted_game import CountedGame

        game, counts = self.game, self._counts
        model = CountedGame(counts, self.policy, game.discount, game.initial if is_stationary(game) else None)
        behaviour = _ON_POLICY * self.policy + _EXPLORING * self._explorer.policy() + _UNIFORM * self._uniform
        counts.add(self._sample(model.flow, behaviour), model.flow, self.iteration)
        if self.iteration == 1:  # Its model knew no move.
            return
        age = self.iteration - counts.tried_in
        self._explorer.step(model.advantages(age, behaviour), behaviour)
        # Elsewhere the rewards are those of an earlier crowd, to which the policy has already responded.
        was_visited = (age == 0).any(axis=2, keepdims=True)
        self._player.step(model.advantages(counts.filled_rewards(), self.policy) * was_visited, self.policy)
        self.policy = self._player.policy()

    def _sample(self, flow: Flow, behaviour: Policy) -> Steps:
        game, problem, cells = self.game, self.problem, int(np.count_nonzero(self._uniform))
        steps = max(_GROWTH * max(self.ledger.totals()["env_steps"], cells), _SHORT_ROUND)
        has_horizon = game.shape[0] > 1 or game.discount == 1
        length = game.scenarios.time[-1] + 1 if has_horizon else discounted_length(game.discount)
        episodes = min(math.ceil(min(steps, max(2 * cells, _LONG_ROUND)) / length), _MAX_EPISODES)
        options = EnvOptions(num_envs=episodes if problem.has_model else None)  # A simulator gains nothing by copies.
        with closing(CountedEnv(problem, "env_steps", options)) as counted:
            env = counted.at(problem.as_crowd(flow_under(game, flow, self.policy)))
            return Steps(*map(np.concatenate, zip(*rollouts(env, behaviour, episodes, self.round_seed()), strict=True)))

    def state_dict(self) -> State:
        """Return all that the next round needs: the counts, the logits of the policy and of the explorer."""
        learners = [copy.deepcopy(vars(each)) for each in (self._player, self._explorer)]
        return {"counts": self._counts.state_dict(), "learners": learners, "steps": self.ledger.totals()}

    def load_state_dict(self, state: State) -> None:
        """Restore the counts, the policy and the explorer.

        Args:
            state: what `state_dict` returned.
        """
        if (shape := state["counts"]["reward"].shape) != self.game.shape:
            raise InputError(f"The run's game has shape {shape}, but this one {self.game.shape}")
        self._counts.load_state_dict(state["counts"])
        for learner, arrays in zip((self._player, self._explorer), state["learners"], strict=True):
            vars(learner).update(copy.deepcopy(arrays))
        self.policy = self._player.policy()
        self.ledger.restore(state["steps"])


class _AdaGrad:
    """Optimistic mirror descent, in which each node and state finds its own rate."""

    def __init__(self, legal: Array) -> None:
        self.logits, self.squares = np.where(legal, 0.0, -np.inf), np.zeros((*legal.shape[:2], 1))
        self.last_step = np.zeros(legal.shape)
        #: Fading sums of the squares of the steps, and of their changes.
        self.size = self.change = 0.0

    def policy(self) -> Policy:
        lookahead = np.clip(self.size / self.change - 1, 0, _MAX_LOOKAHEAD) if self.change else 0.0
        return softmax(self.logits + lookahead * self.last_step)

    def step(self, advantages: Array, policy: Policy) -> None:
        """Take the `advantages` of the actions under `policy`."""
        advantages = np.where(self.logits > -np.inf, advantages, 0.0)
        # Only the gains set the rate, or one hopeless action would slow the choice between the good ones.
        self.squares += advantages.max(axis=2, keepdims=True) ** 2
        scale = np.sqrt(self.squares)
        step = np.maximum(advantages, -scale) / np.where(scale > 0, scale, 1.0)
        self.logits += step
        # An action that was bad for long would else take as long to come back.
        least = self.logits.max(axis=2, keepdims=True) - _COMEBACK
        np.maximum(self.logits, least, out=self.logits, where=advantages > 0)
        weight = policy * (1 - policy)  # How much a logit moves its probability.
        self.size = _MEMORY * self.size + float((weight * step**2).sum())
        self.change = _MEMORY * self.change + float((weight * (step - self.last_step) ** 2).sum())
        self.last_step = step
