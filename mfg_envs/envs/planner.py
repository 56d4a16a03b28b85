"""Mean field control: one agent decides for the whole crowd."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from mfg_envs.arrays import Array, Policy, as_floats, read_only
from mfg_envs.encodings import node_features
from mfg_envs.envs.env import as_seed
from mfg_envs.errors import InputError
from mfg_envs.finite.exact.induction import push
from mfg_envs.finite.tables import edge_transition, flow_under, reward_table, uniform_over_legal
from mfg_envs.game import Game, as_game


def _nearest_distributions(points: Array) -> Array:
    """Each row's Euclidean projection onto the simplex. An entry of −inf gets nothing."""
    ordered = -np.sort(-points, axis=1)
    level = ((np.cumsum(ordered, axis=1) - 1) / np.arange(1, points.shape[1] + 1)).max(axis=1, keepdims=True)
    return np.asarray(np.maximum(points - level, 0))


class PlannerEnv(gymnasium.Env[Array, Array]):
    """What `make_planner_env` makes."""

    def __init__(self, game: Game) -> None:
        self.game = as_game(game)
        if game.horizon is None:
            raise InputError("A planner needs a horizon, since it observes the crowd at each time. Give the game one.")
        self._of_node, self._is_legal = node_features(game.scenarios), uniform_over_legal(game) > 0
        self.observation_space = spaces.Box(-1.0, 1.0, (self._of_node.shape[1] + game.n_states,), np.float32)
        self.action_space = spaces.Box(-1.0, 1.0, (game.n_states * game.n_actions,), np.float32)
        self._node: int | None = None
        self._density = game.initial

    def _observe(self, node: int, density: Array) -> Array:
        return np.concatenate([self._of_node[node], np.minimum(density, 1)], dtype=np.float32)

    def _rule(self, node: int, action: object) -> Array:
        scores = as_floats("action", action)
        if scores.size != self._is_legal[node].size or not np.isfinite(scores).all():
            raise InputError(f"action must hold a finite number for each state and action, {self.action_space.shape}")
        scores = np.clip(scores, -1, 1).reshape(self.game.shape[1:])
        return _nearest_distributions(np.where(self._is_legal[node], scores, -np.inf))

    def _after(self, edge: int, density: Array, rule: Array) -> Array:
        graph, following = self.game.scenarios, np.zeros(len(density))
        crowd = read_only(flow_under(self.game, density, rule))
        step = edge_transition(self.game, int(graph.parent[edge]), graph.shock[edge], crowd)
        push(step, read_only(density), read_only(rule), 1.0, following)
        return following

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=as_seed(seed))
        self._node, self._density = 0, self.game.initial
        return self._observe(0, self._density), {"node": 0}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        game, node, density = self.game, self._node, self._density
        if node is None:
            raise gymnasium.error.ResetNeeded("Call reset before the first step, and after the last")
        rule = self._rule(node, action)
        rewards = reward_table(game, np.array([node]), read_only(flow_under(game, density, rule)[None]))[0]
        if game.charged_tolls is not None:  # Tolls are transfers.
            rewards = rewards + game.charged_tolls[node]
        reward, self._node = float(density @ (rule * np.where(rule > 0, rewards, 0.0)).sum(axis=1)), None
        if edges := list(game.scenarios.edges_from(node)):
            edge = self.np_random.choice(edges, p=game.scenarios.edge_probability[edges]) if edges[1:] else edges[0]
            self._node = node = int(game.scenarios.child[edge])
            self._density = self._after(edge, density, rule)
        return self._observe(node, self._density), reward, not edges, False, {"node": node}

    def tabulate(self, planner: Any) -> Policy:
        """The table that a planner plays along every path: see `make_planner_env`."""
        graph, game = self.game.scenarios, self.game
        if not (hasattr(planner, "predict") or callable(planner)):
            raise InputError(f"planner must be a model with predict, or a function; got {type(planner).__name__}")
        if graph.merges:
            raise InputError(
                "This game merges paths, whose crowds differ, so a planner cannot be written as a table. Use a tree "
                "of all paths for the common noise."
            )
        flow, table = np.tile(game.initial, (graph.n_nodes, 1)), np.empty(game.shape)
        for node in range(graph.n_nodes):
            seen = self._observe(node, flow[node])
            action = planner.predict(seen, deterministic=True)[0] if hasattr(planner, "predict") else planner(seen)
            table[node] = self._rule(node, action)
            for edge in graph.edges_from(node):
                flow[graph.child[edge]] = self._after(edge, flow[node], table[node])
        return table


def make_planner_env(game: Game) -> PlannerEnv:
    """Make mean field control as a Gymnasium environment: one planner chooses what everyone does.

    - **The observation** is the time and what is known of the common noise, as features, and then the crowd's
      distribution over the states. The crowd moves exactly.
    - **The action** is a score from −1 to 1 for each state and action, in that order. Each state plays the distribution
      over its legal actions that is nearest to its scores. So probabilities are played as they are.
    - **The reward** is the crowd's mean reward, without tolls. Give the learner the game's discount.

    `env.unwrapped.tabulate(planner)` turns a Stable-Baselines3 model, or a function from one observation to an action,
    into a policy's table. Its exact welfare is `expected_return(game, table, population_flow(game, table))`.

    Args:
        game: A finite game with a horizon.

    Returns:
        The environment.

    Raises:
        InputError: If the game is not finite, or has no horizon.
    """
    return PlannerEnv(game)
