"""Dyna with exploring starts: learn a model from single steps, and plan in it."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from mfg_agents.policies.tables import softmax
from mfg_agents.protocols import Task
from mfg_agents.responders.dyna.trials import pass_length, try_compiled, try_plain
from mfg_envs._support.checks import as_flag, as_integer
from mfg_envs.arrays import Array, Policy
from mfg_envs.envs.layers import AnyEnv, SingleEnv, bare_env, spec_of
from mfg_envs.envs.wrappers import require_indices
from mfg_envs.finite.tables import legal_actions

if TYPE_CHECKING:  # It imports SciPy.
    from mfg_agents.responders.dyna.model import Model

_SMALL_BUDGET = 10_000
_BATCH = 2**19


def default_steps(shape: tuple[int, ...], legal: Array | None) -> int:
    """As many whole passes over the legal cells as fit in 10,000 steps, and at least one."""
    cells = pass_length(shape, legal)
    return cells * max(_SMALL_BUDGET // cells, 1)


class DynaAgent:
    """Learns a model from single steps, and responds best to that model.

    It tries every legal action a in every state x and node n. From those samples it estimates the rewards r, the
    probability p(c | n) that node c follows node n, and one law P(y | x, a) of the next state for all nodes together.
    Let m(c) = Σᵧ P(y | x, a) V(c, y) be the value of going on to node c, and let (cᵢ, yᵢ) be the recent outcomes of
    (n, x, a) itself. Then backward induction computes

        Q(n, x, a) = r(n, x, a) + γ [Σ_c p(c | n) m(c) + λ(n) · meanᵢ (V(cᵢ, yᵢ) − m(cᵢ))]
        V(n, x) = maxₐ Q(n, x, a)

    The last term corrects the common law where transitions depend on the time, the shock or the crowd. Its factor λ(n)
    is of James and Stein's kind: the share of the node's squared mean residuals that sampling noise does not explain.
    With no horizon there is one node and no such term, and value iteration solves the equations.

    The agent is told only the table's shape, the discount and the masks. It starts each step with
    `reset(options={"node": n, "state": x})`.

    Args:
        steps: the environment steps in a round. By default they are as many whole passes over the table as fit in
            10,000 steps, and at least one pass. A pass that a round leaves unfinished goes on in the next.
        compiled: whether to sample in a compiled loop on this package's unwrapped environments. It learns the same
            model as `reset` and `step` would.

    Attributes:
        needs_tables: always True. Solvers refuse the agent wherever a policy is no table.
        uses_resets: always True. It tells leaderboards that the agent chooses where its episodes start.

    References:
        Sutton (1990), *Integrated Architectures for Learning, Planning, and Reacting Based on Approximating Dynamic
        Programming*.
    """

    needs_tables = True
    uses_resets = True

    def __init__(self, steps: int | None = None, compiled: bool = True) -> None:
        self.steps = None if steps is None else as_integer("steps", steps, 1, 1e15)
        self.compiled = as_flag("compiled", compiled)
        self._model: Model | None = None
        self._values = np.zeros((0, 0))
        self._round = 0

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
        return {"steps": self.steps or default_steps(game.shape, legal_actions(game))}

    def best_response(self, env: AnyEnv, seed: int) -> Policy:
        """Add `steps` samples to the model, and return the policy that is greedy in it.

        Args:
            env: an environment in which the crowd is frozen at a flow, with observations `[node, state]`. On a game
                with another shape or other masks than the last, the agent starts afresh.
            seed: the seed of the environment's draws.

        Returns:
            The probabilities of the actions, in shape (nodes, states, actions). A state in which no action has been
            tried yet plays all of its legal ones evenly.

        Raises:
            ValueError: if `reset` does not start where it is told to, or the nodes are not numbered in time order.
        """
        from mfg_agents.responders.dyna.model import Model, plan

        spec = spec_of(env)
        shape, discount, legal = spec.shape, spec.discount, spec.legal
        steps = self.steps or default_steps(shape, legal)
        if self._model is None or not self._model.fits(shape, legal):
            self._model, self._values, self._round = Model(shape, steps, legal), np.zeros(shape[:2]), 0
        self._sample(env, self._model, steps, seed)
        self._round += 1
        q, self._values = plan(self._model, discount, steps // self._model.pass_length, self._values)
        q[np.isneginf(self._model.reward).all(axis=2)] = 0
        return softmax(q if legal is None else np.where(legal, q, -np.inf), 0)

    def _sample(self, env: AnyEnv, model: "Model", steps: int, seed: int) -> None:
        inner = bare_env(env) if self.compiled else None
        if inner is None:
            require_indices(env, "DynaAgent", single=True)
        shape, seeds = cast(tuple[int, int, int], model.reward.shape), np.random.default_rng(seed)
        total, visits = np.zeros(model.reward.size), np.zeros(model.reward.size)
        for done in range(0, steps, _BATCH):
            cells, batch_seed = model.next_cells(min(_BATCH, steps - done)), int(seeds.integers(2**32))
            if inner is None:
                trials = try_plain(cast(SingleEnv, env), shape, cells, batch_seed)
            else:
                trials = try_compiled(inner, shape, cells, batch_seed)
            # Round j has the weight j, so that what an early crowd did to the transitions fades.
            model.add_transitions(cells, trials, self._round + 1.0)
            np.add.at(total, cells, trials.reward)
            np.add.at(visits, cells, 1.0)
        model.set_rewards(total, visits)

    def values(self, env: AnyEnv) -> Array:
        """Return the optimal values in the learned model.

        Args:
            env: an environment of the game that it learns.

        Returns:
            The values in shape (nodes, states), which are 0 before any training.
        """
        shape = spec_of(env).shape[:2]
        return self._values.copy() if self._values.shape == shape else np.zeros(shape)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of all that it has learned, for a checkpoint: the model, its values and the round."""
        model = None if self._model is None else self._model.state_dict()
        return {"round": self._round, "model": model, "values": self._values.copy()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what an agent had learned.

        Args:
            state: what `state_dict` returned.
        """
        from mfg_agents.responders.dyna.model import Model

        self._model = None if state["model"] is None else Model.from_state(state["model"])
        self._round, self._values = int(state["round"]), np.array(state["values"], float)
