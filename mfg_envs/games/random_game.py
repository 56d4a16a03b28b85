"""A seeded random game of any size."""

import numpy as np

from mfg_envs._support.checks import as_horizon, as_integer, as_number, check_cells, check_size
from mfg_envs.arrays import Array, Flow, log_density
from mfg_envs.game import Game
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition


class RandomGame(Game):
    """A random sparse Markov decision process of any size, whose players dislike crowds.

    - **States.** There are `n_states` states x. μ(x) is the share of the crowd in each.
    - **Actions.** There are `n_actions` actions a.
    - **Dynamics.** Each pair of state and action has `branching` next states, drawn with replacement. Their
      probabilities are drawn uniformly from the simplex.
    - **Reward.** r = u(x, a) − `aversion` · log μ(x), where each u(x, a) is drawn once, uniformly from [0, 1).
    - **Start.** The crowd is uniform.
    - **Common noise.** There is none.
    - **Source.** Our variant of the Garnet games of Pérolat et al. (2021), *Scaling up Mean Field Games with Online
      Mirror Descent*.

    Args:
        n_states: The number of states.
        n_actions: The number of actions.
        horizon: The last time. None gives the discounted game with no end.
        branching: The number of next states that are drawn for each state and action.
        aversion: The weight of the dislike of crowds. The game is monotone if it is at least 0.
        discount: The discount factor γ. It must be below 1 if `horizon` is None.
        seed: The seed from which the dynamics and u are drawn. One seed always gives the same game.
    """

    def __init__(
        self,
        n_states: int = 20,
        n_actions: int = 4,
        horizon: int | None = 10,
        branching: int = 3,
        aversion: float = 1.0,
        discount: float = 1.0,
        seed: int = 0,
    ) -> None:
        size, n_actions = as_integer("n_states", n_states, 1), as_integer("n_actions", n_actions, 1)
        horizon, branching = as_horizon(horizon), as_integer("branching", branching, 1)
        self.log_aversion = self._aversion = as_number("aversion", aversion)
        self.monotone = self._aversion >= 0
        check_size((horizon or 0) + 1, size, n_actions)
        check_cells("The transition", states=size, actions=n_actions, outcomes=branching)
        super().__init__(np.full(size, 1 / size), n_actions, ScenarioGraph.chain(horizon), discount)

        # Stored runs rebuild the game from its seed, and NumPy keeps only this generator's stream fixed.
        rng = np.random.RandomState(as_integer("seed", seed, 0, 2**32 - 1))
        self._private = rng.random_sample((size, n_actions))
        successors = rng.randint(size, size=(size * n_actions, branching), dtype=np.int64)
        row = np.arange(size * n_actions).reshape(size, n_actions)
        self._step = Transition(row, successors, rng.dirichlet(np.ones(branching), size * n_actions))

    def reward(self, nodes: Array, flow: Flow) -> Array:
        return np.asarray(self._private - self._aversion * log_density(flow)[:, :, None])

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return self._step
