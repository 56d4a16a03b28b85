"""A crowd that moves exactly through a forest of paths, and the game frozen at it."""

from functools import cached_property

import numpy as np

from mfg_envs._support.checks import check_cells
from mfg_envs.arrays import Array, Flow, Policy, read_only
from mfg_envs.errors import InputError
from mfg_envs.finite.exact import induction
from mfg_envs.finite.tables import Dynamics, edge_transition, fixed_dynamics, flow_under, reward_table, stack
from mfg_envs.game import Game, as_game
from mfg_envs.paths.forest import Forest
from mfg_envs.paths.policies import CrowdPolicy
from mfg_envs.transition import Transition


def as_game_with_horizon(game: object) -> Game:
    if (checked := as_game(game)).horizon is None:
        raise InputError(
            "A policy that sees the crowd needs a horizon, since it observes the crowd at each time. Give the game one."
        )
    return checked


class Unrolled:
    """The crowd under `policy`, from `starts[r]` at each root r. The rules get the graph's node, and that path's crowd.

    `flow` (over states), `policy` and `reward` have a row for each copy of a node in the forest.
    """

    def __init__(self, game: Game, policy: CrowdPolicy, starts: Array, forest: Forest) -> None:
        check_cells("The crowds' paths", nodes=len(forest.node), states=game.n_states, actions=game.n_actions)
        self.game, self.starts, self.forest = game, starts, forest
        flow, table = np.zeros((len(forest.node), game.n_states)), np.empty((len(forest.node), *game.shape[1:]))
        flow[: forest.n_roots] = starts
        self.flow, self.policy = read_only(flow), read_only(table)
        self._first_edge = first_edge = np.searchsorted(forest.parent, np.arange(len(flow) + 1))
        self._steps: list[Transition] = []
        self._fixed: dict[int, Transition] = {}
        for layer in forest.layers():
            table[layer] = policy(read_only(forest.node[layer]), self.flow[layer])
            for arrival in range(first_edge[layer.start], first_edge[layer.stop]):
                parent = forest.parent[arrival]
                self._steps.append(step := self._transition(int(forest.edge[arrival]), parent))
                induction.push(step, self.flow[parent], self.policy[parent], 1.0, flow[forest.n_roots + arrival])

    def _transition(self, edge: int, copy: int) -> Transition:
        game, graph = self.game, self.game.scenarios
        if game.crowd_in_transitions:
            crowd = read_only(flow_under(game, self.flow[copy], self.policy[copy]))
            return edge_transition(game, int(graph.parent[edge]), graph.shock[edge], crowd)
        if edge not in self._fixed:
            self._fixed[edge] = fixed_dynamics(game).transition(edge)
        return self._fixed[edge]

    @cached_property
    def reward(self) -> Array:
        crowds = read_only(flow_under(self.game, self.flow, self.policy))
        return reward_table(self.game, read_only(self.forest.node), crowds)

    @cached_property
    def dynamics(self) -> Dynamics:
        forest, game = self.forest, self.game
        if game.crowd_in_transitions or not self._steps:
            tables = stack(game, self._steps)
        else:
            tables = fixed_dynamics(game).of_edges(forest.edge)
        return tables.unmerged(self._first_edge, forest.chance, forest.n_roots)

    def flow_of(self, policy: Policy) -> Flow:
        """Where players go under a table over the copies, while the crowd stays as it is."""
        return induction.forward(self.starts, self.dynamics, policy)

    def returns(self, policy: Policy | None) -> Array:
        """(roots,): the return of a table over the copies. For None the best one, of a player who knows the forest."""
        values = induction.backup(self.dynamics, self.reward, self.game.discount, policy=policy).state
        return np.asarray((self.starts * values[: self.forest.n_roots]).sum(axis=1))

    def mean_flow(self) -> Flow:
        """The mixture of the crowds at each node of the graph, in the game's form.

        A node that no path reached gets the mixture at its time.
        """
        graph, forest = self.game.scenarios, self.forest
        crowds = flow_under(self.game, self.flow, self.policy)
        weight = np.maximum(forest.probability(), 1e-300).reshape(-1, *[1] * (crowds.ndim - 1))
        totals = np.zeros((graph.n_nodes, *crowds.shape[1:]))
        np.add.at(totals, forest.node, weight * crowds)
        missed = np.setdiff1d(np.arange(graph.n_nodes), forest.node)
        totals[missed] = np.add.reduceat(weight * crowds, forest.first[:-1])[graph.time[missed]]
        return np.asarray(totals / totals.sum(axis=tuple(range(1, totals.ndim)), keepdims=True))
