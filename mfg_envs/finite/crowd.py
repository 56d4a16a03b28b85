"""A finite crowd that plays a game live: the flow is the players' own empirical distribution."""

import math

import numpy as np

from mfg_envs._support.checks import as_integer, check_cells
from mfg_envs.arrays import Array, Flow, Policy, read_only
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, draw_from_rows, draw_rows
from mfg_envs.finite.signals import require_seen_states
from mfg_envs.finite.tables import (
    edge_transition,
    flow_under,
    legal_actions,
    legal_at,
    played_actions,
    reward_table,
    uniform_over_legal,
)
from mfg_envs.game import Game, as_game


def sample_own_flow(game: Game, policy: Policy, players: int, rng: np.random.Generator) -> tuple[Flow, int]:
    """The flow of players who are each other's crowd in a game with a horizon, and the steps that they took.

    That many pass through every node, however unlikely. Only their counts are kept, so their number costs no memory.
    """
    graph, flow, steps = game.scenarios, np.zeros(game.shape[:2]), 0
    flow[0] = rng.multinomial(players, game.initial / game.initial.sum()) / players
    edges = zip(graph.parent.tolist(), graph.child.tolist(), graph.shock, graph.edge_share.tolist(), strict=True)
    for node, child, shock, share in edges:
        # Systematic resampling: an edge passes on its share of the players, and a lone edge all of them.
        count = max(math.ceil(share * players), 1)
        here = np.diff((count * cumulate(flow[node]) + rng.random()).astype(np.int64), prepend=0)
        acting = rng.multinomial(here, policy[node] / policy[node].sum(axis=1, keepdims=True))
        step = edge_transition(game, node, shock, read_only(flow_under(game, flow[node], policy[node])))
        afterstates = step.row[acting > 0]
        laws = step.probabilities[step.law[afterstates]]
        moves = rng.multinomial(acting[acting > 0], laws / laws.sum(axis=1, keepdims=True))
        np.add.at(flow[child], step.successors[afterstates], share * moves / count)
        steps += count
    return flow_under(game, flow, policy), steps


class LiveCrowd:
    """`n_players` players at one node. Each counts in the density, and one shock hits them all.

    `density` is their distribution over states now. `felt` is what the rules read in the last step: the density
    then, or with a crowd of actions the shares of states and actions. Before any step it assumes uniform play.
    """

    def __init__(self, game: Game, n_players: int) -> None:
        self.game, self.n_players = as_game(game), as_integer("n_players", n_players, 1)
        require_seen_states(game, "A finite crowd of players")
        check_cells("n_players", players=self.n_players, actions=game.n_actions)
        if game.horizon is None:
            flow = "the long run of a policy" if game.stationary else "an occupancy over all time"
            raise InputError(
                f"A finite crowd needs a horizon: with horizon=None the flow is {flow}, while each of finitely many "
                "players reacts to the crowd at the current time. Give the game a horizon."
            )
        self.legal = legal_actions(game)
        self._played = None if self.legal is None else played_actions(self.legal)
        self._first_play = uniform_over_legal(game)[0]
        self._begin(np.zeros(self.n_players, dtype=np.int64))

    def _begin(self, states: Array) -> None:
        self._place(0, states)
        self.felt = flow_under(self.game, self.density, self._first_play)

    def _place(self, node: int, states: Array) -> None:
        self.node, self.states = node, states
        self.density = read_only(np.bincount(states, minlength=self.game.n_states) / self.n_players)

    def start(self, rng: np.random.Generator) -> None:
        self._begin(rng.choice(self.game.n_states, self.n_players, p=self.game.initial))

    def action_masks(self) -> Array:
        """Booleans in shape (players, actions): which actions are legal now."""
        if self.legal is None:
            return np.ones((self.n_players, self.game.n_actions), dtype=bool)
        return np.asarray(legal_at(self.legal, self.node)[self.states])

    def step(self, actions: Array, rng: np.random.Generator) -> tuple[Array, bool]:
        """Each player's reward, and whether the game is over. A masked action is taken as the first legal one."""
        game, graph = self.game, self.game.scenarios
        if self._played is not None:
            actions = legal_at(self._played, self.node)[self.states, actions]
        self.felt = self.density
        if game.crowd_actions:
            counts = np.bincount(self.states * game.n_actions + actions, minlength=game.n_states * game.n_actions)
            self.felt = read_only(counts.reshape(game.shape[1:]) / self.n_players)
        table = reward_table(game, np.array([self.node]), self.felt[None])[0]
        rewards = np.broadcast_to(table, game.shape[1:])[self.states, actions]
        edges = graph.edges_from(self.node)
        if edges:
            edge = edges[draw_rows(cumulate(graph.edge_probability[None, edges.start : edges.stop]), rng)[0]]
            step = edge_transition(game, self.node, graph.shock[edge], self.felt)
            afterstates = step.row[self.states, actions]
            outcomes = draw_from_rows(step.probabilities, step.law[afterstates], rng)
            self._place(int(graph.child[edge]), step.successors[afterstates, outcomes].astype(np.int64))
        return rewards, not edges
