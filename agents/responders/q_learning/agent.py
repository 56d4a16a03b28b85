"""Tabular Q-learning."""

import math
from typing import Any, Self, cast

import numpy as np

from mfg_agents.policies.tables import softmax
from mfg_agents.protocols import Task
from mfg_agents.responders.q_learning.loops import Choices, Phase, Table, learn_compiled, learn_plain
from mfg_envs._support.checks import as_flag, as_integer, as_number, as_positive, as_probability
from mfg_envs.arrays import Array, Policy
from mfg_envs.envs.episodes import TableSpec
from mfg_envs.envs.layers import AnyEnv, SingleEnv, bare_env, spec_of
from mfg_envs.envs.wrappers import require_indices
from mfg_envs.errors import InputError
from mfg_envs.finite.soft import check_temperature
from mfg_envs.game import Game

_STEPS_PER_ROOT_CELL = 10_000
_BASELINE_SHARE = 0.05
#: The arguments that give the paper's algorithm.
PRINTED_SETTINGS: dict[str, Any] = {
    "learning_rate": 0.1,
    "epsilon": 0.2,
    "keep_table": False,
    "baseline": False,
    "decay": 0.0,
    "random_starts": 0.0,
    "visit_decay": 0.0,
    "greedy_episodes": 0.0,
}


def default_steps(shape: tuple[int, ...], has_model: bool) -> int:
    """A budget that grows with the root of the table's size. A simulator runs in Python, and gets a tenth."""
    steps = _STEPS_PER_ROOT_CELL * math.sqrt(math.prod(shape)) / (1 if has_model else 10)
    return int(float(f"{steps:.2g}"))  # Rounded to two significant digits.


def _fits(table: Table, spec: TableSpec) -> bool:
    """Whether `table` was made for a game of this shape and with these masks."""
    legal = True if spec.legal is None else spec.legal
    return table.q.shape == spec.shape and bool(np.all((table.q != -np.inf) == legal))


class QLearningAgent:
    """Tabular Q-learning with ε-greedy exploration.

    After a step from node n and state x with action a, which pays r and leads to (n', x'), it updates

        Q(n, x, a) ← Q(n, x, a) + α [r − b(n) + γ maxₐ' Q(n', x', a') − Q(n, x, a)]

    The term with γ is left out at the end of the game. The baseline b(n) estimates the mean reward at the node. It
    shifts all of a node's values alike, and so changes no best response. The response is greedy in Q, and plays only
    legal actions.

    The defaults add several things to the plain algorithm. `as_printed()` turns them all off, and gives the settings of
    Perrin et al.

    Args:
        steps: the environment steps in a round. By default they are 10,000 √(nodes × states × actions), and a tenth of
            that on a simulator.
        learning_rate: the rate α in round 1.
        epsilon: the probability of a random action, which is always a legal one.
        keep_table: whether each round starts from the table of the round before, and not from Q = 0.
        baseline: whether to subtract b(n). Estimating it takes 5% of the steps.
        decay: in round j, the rate α is `learning_rate` · j^−`decay`.
        random_starts: the share of episodes that start at a random node, so that rare branches of the common noise are
            learned. It has no effect on a simulator.
        temperature: above 0, the response is in proportion to exp(Q / `temperature`).
        compiled: whether to run a compiled loop on this package's unwrapped environments. It learns the same table as
            `reset` and `step` would.
        visit_decay: an entry that was updated k times in this round has the rate α / (1 + `visit_decay` · α k).
        greedy_episodes: the share of episodes with no random action. They visit the states that the response itself
            would reach.

    Attributes:
        needs_tables: always True. Solvers refuse the agent wherever a policy is no table.

    References:
        - Watkins and Dayan (1992), *Q-learning*.
        - Perrin, Pérolat, Laurière, Geist, Elie and Pietquin (2020), *Fictitious Play for Mean Field Games: Continuous
          Time Analysis and Applications*.
    """

    needs_tables = True

    def __init__(
        self,
        steps: int | None = None,
        learning_rate: float = 0.5,
        epsilon: float = 0.5,
        keep_table: bool = True,
        baseline: bool = True,
        decay: float = 0.7,
        random_starts: float = 0.5,
        temperature: float = 0.0,
        compiled: bool = True,
        visit_decay: float = 0.1,
        greedy_episodes: float = 0.25,
    ) -> None:
        self.steps = None if steps is None else as_integer("steps", steps, 1, 1e15)
        self.learning_rate = as_positive("learning_rate", learning_rate, 1)
        self.epsilon = as_probability("epsilon", epsilon)
        self.keep_table, self.baseline = as_flag("keep_table", keep_table), as_flag("baseline", baseline)
        self.decay = as_number("decay", decay, 0)
        self.random_starts = as_probability("random_starts", random_starts)
        self.temperature = as_number("temperature", temperature, 0)
        self.compiled = as_flag("compiled", compiled)
        self.visit_decay = as_number("visit_decay", visit_decay, 0)
        self.greedy_episodes = as_probability("greedy_episodes", greedy_episodes)
        self._table: Table | None = None
        self._round = 0

    @classmethod
    def as_printed(cls, steps: int | None = None) -> Self:
        """Make the agent of Perrin et al. (2020): α = 0.1, ε = 0.2, and Q = 0 at the start of each round.

        Args:
            steps: the environment steps in a round, with the same default as the constructor's.

        Returns:
            A fresh agent with no baseline, decay, random starts or greedy episodes.
        """
        return cls(steps, **PRINTED_SETTINGS)

    @property
    def rounds_trained(self) -> int:
        """The number of rounds that it has learned from so far. It is 0 for a fresh agent."""
        return self._round

    def configure(self, task: Task) -> dict[str, int]:
        """Return the number of `steps` that it takes on a solver's game.

        Args:
            task: the game, and how the solver plays it.
        """
        game = task.game
        return {"steps": self.steps or default_steps(game.shape, isinstance(game, Game))}

    def best_response(self, env: AnyEnv, seed: int) -> Policy:
        """Learn for `steps` steps, and return the policy of the table Q.

        Args:
            env: an environment in which the crowd is frozen at a flow, with observations `[node, state]`. On a game
                with another shape or other masks than the last, the agent starts afresh.
            seed: the seed of the exploration and of the environment.

        Returns:
            The probabilities of the actions, in shape (nodes, states, actions).

        Raises:
            ValueError: if it must use `reset` and `step`, and `env` is a vector environment or has other observations.
        """
        spec = spec_of(env)
        check_temperature(spec.game, self.temperature)
        env_seed, own_seed = np.random.SeedSequence(seed).generate_state(2).tolist()
        rng = np.random.default_rng(own_seed)
        choices = None if spec.legal is None else Choices.of(spec.legal, spec.shape)
        table = self._next_table(spec, choices, rng)
        steps = self.steps or default_steps(spec.shape, spec.game is not None)
        inner = bare_env(env) if self.compiled else None
        if inner is None:
            require_indices(env, "QLearningAgent", single=True)
        # A simulator need not understand the options of `reset`.
        starts = self.random_starts if spec.game is not None and spec.shape[0] > 1 else 0.0
        rate = self.learning_rate * self._round**-self.decay

        def play(steps: int, rate: float, seed: int) -> Array:
            visits = np.zeros(spec.shape, np.float32)
            phase = Phase(
                steps, rate, self.epsilon, spec.discount, starts, self.greedy_episodes, self.visit_decay, visits
            )
            if inner is None:
                return learn_plain(cast(SingleEnv, env), table, phase, choices, seed, rng)
            return learn_compiled(inner, table, phase, choices, seed, rng)

        watched = int(_BASELINE_SHARE * steps) if self.baseline else 0
        if watched:
            total, visits = play(watched, 0.0, env_seed + 1)
            # When the baseline moves, a kept table's entries follow at different speeds, which distorts their order.
            # So the baseline is then a mean over the rounds, and moves less and less.
            weight = 1 / self._round if self.keep_table else 1.0
            table.baseline[:] += weight * (total - visits * table.baseline) / np.maximum(visits, 1)
        play(steps - watched, rate, env_seed)
        return softmax(table.q, self.temperature)

    def _next_table(self, spec: TableSpec, choices: Choices | None, rng: np.random.Generator) -> Table:
        if self._table is not None and not _fits(self._table, spec):
            self._table, self._round = None, 0
        if self._table is None or not self.keep_table:
            # All actions tie at first, and chance picks the greedy one.
            q = np.zeros(spec.shape)
            if choices is None:
                greedy = rng.integers(spec.shape[2], size=spec.shape[:2], dtype=np.uint32)
            else:
                ranks = rng.integers(choices.counts)[:, :, None]
                greedy = np.take_along_axis(choices.actions, ranks, axis=2)[:, :, 0].astype(np.uint32, order="C")
                np.copyto(q, -np.inf, where=~np.asarray(spec.legal))
            self._table = Table(q, greedy, np.zeros(spec.shape[0]))
        self._round += 1
        return self._table

    def values(self, env: AnyEnv) -> Array | None:
        """Estimate the optimal values, as the maximum of Q with the baseline added back.

        Args:
            env: an environment of the game that it learns.

        Returns:
            The values in shape (nodes, states), which are 0 before any training. On a simulator it returns None, since
            adding the baseline back takes the probabilities of the common noise.
        """
        spec = spec_of(env)
        shape, discount, game = spec.shape, spec.discount, spec.game
        if game is None:
            return None
        if self._table is None or not _fits(self._table, spec):
            return np.zeros(shape[:2])
        baseline = game.scenarios.discounted_sum(self._table.baseline, discount)
        return np.asarray(self._table.q.max(axis=2) + baseline[:, None])

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of all that it has learned, for a checkpoint: the table, the baseline and the round."""
        table = None if self._table is None else [array.copy() for array in self._table]
        return {"round": self._round, "table": table}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what an agent had learned.

        Args:
            state: what `state_dict` returned.
        """
        self._round, self._table = int(state["round"]), None
        if state["table"] is not None:
            q, greedy, baseline = state["table"]
            if greedy.shape != q.shape[:2] or baseline.shape != q.shape[:1] or greedy.max() >= q.shape[2]:
                raise InputError("The parts of the stored Q-table do not fit together")
            self._table = Table(np.array(q, float), greedy.astype(np.uint32), np.array(baseline, float))
