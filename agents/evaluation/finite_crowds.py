"""A policy among finitely many players: what it earns, how far they stray from the limit, and what one deviator gains.

The deviation is the best response to the limit's flow with the deviator's own weight 1/N added where it stands.
A better one may exist, so its gain is a lower bound. Its games are played side by side, as counts of players.
"""

import math
from collections.abc import Iterator

import numpy as np

from mfg_agents.estimators.distances import axis_distance, sorted_states
from mfg_envs import population_flow
from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Array, Policy, read_only, total_variation
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous.particles import Particles, Strategy, Visit, visits
from mfg_envs.continuous.rules import Rules, feature_range
from mfg_envs.continuous_game import SampledGame
from mfg_envs.finite.crowd import LiveCrowd
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.sampling import cumulate, draw_from_rows, draw_rows
from mfg_envs.finite.tables import edge_transition, fixed_dynamics, has_crowd_actions, reward_table
from mfg_envs.game import Game
from mfg_envs.paths.forest import drawn_paths
from mfg_envs.paths.policies import CrowdPolicy, SeesCrowd, as_crowd_policy
from mfg_envs.paths.unrolling import Unrolled, as_game_with_horizon
from mfg_envs.score import Score
from mfg_envs.transition import Transition

_MOST_GAMES, _FEWEST_GAMES = 400_000, 20
# The work that it takes on, in cells; in transitions that are built one by one; and the cells of one batch.
_CELLS, _TRANSITIONS, _BATCH_CELLS = 5_000_000, 5_000, 1_000_000
# A cell costs about this many times as much where a network gives its probability.
_NETWORK_COST = 5
_DEVIATION_CELLS = 200_000_000
_PATHS_FOR_FLOW = 200


def play_with_players(game: Game, policy: Policy, n_players: int, seed: int) -> tuple[Score, Score]:
    """A player's return among `n_players`, and the distance of their distribution from the limit's flow.

    With a crowd of actions, both are over states and actions.
    """
    crowd, rng = LiveCrowd(game, n_players), np.random.default_rng(seed)
    limit = population_flow(game, policy)
    times = game.scenarios.time[-1] + 1
    # Small crowds and common noise vary more from game to game, so they get more games.
    games = int(np.clip(200_000 // crowd.n_players, 200 if game.scenarios.has_common_noise else 20, 500))
    returns, distances = np.zeros(games), np.zeros(games)
    for index in range(games):
        crowd.start(rng)
        for time in range(times):
            expected = limit[crowd.node]
            rewards, _ = crowd.step(draw_from_rows(policy[crowd.node], crowd.states, rng), rng)
            distances[index] += total_variation(crowd.felt.ravel(), expected.ravel()) / times
            returns[index] += game.discount**time * rewards.mean()
    return Score.of(returns), Score.of(distances)


def play_with_particles(
    game: SampledGame, strategy: Strategy, limit: Particles, n_players: int, seed: int
) -> tuple[Score, Score]:
    """A player's return among `n_players`, and the distance of their states from the flow `limit`."""
    rules, graph, rng = Rules(game), game.scenarios, np.random.default_rng(seed)
    ranges, times = feature_range(game), game.horizon + 1
    ordered, widths = sorted_states(limit.states, ranges), np.diff(ranges)[:, 0]
    # Small crowds and common noise vary more from game to game, so they get more games.
    games = int(np.clip(20_000 // n_players, 100 if graph.has_common_noise else 20, 200))
    returns, distances = np.zeros(games), np.zeros(games)
    for index in range(games):
        if isinstance(game, GymnasiumGame):
            path = visits(game, strategy, n_players, (seed, index))
        else:
            path = _drawn_path(rules, strategy, n_players, rng)
        for time, visit in enumerate(path):
            returns[index] += game.discount**time * visit.rewards(rules).mean()
            distances[index] += axis_distance(sorted_states(visit.states, ranges), ordered[visit.node], widths) / times
    return Score.of(returns), Score.of(distances)


def _drawn_path(rules: Rules, strategy: Strategy, count: int, rng: np.random.Generator) -> Iterator[Visit]:
    """Players who are each other's crowd, along one path of the common noise."""
    graph, node, states = rules.game.scenarios, 0, rules.sample_initial(count, rng)
    for _ in range(rules.game.horizon + 1):
        actions = rules.actions.chosen(strategy(node, states, rng), count, rng)
        crowd = rules.game.summarise(node, states, actions)
        yield Visit(node, states, actions, crowd)
        if len(edges := np.array(graph.edges_from(node))):
            edge = int(rng.choice(edges, p=graph.edge_probability[edges]))
            node, states = int(graph.child[edge]), rules.step(edge, states, actions, crowd, rng)


def deviator_gain(game: Game, policy: object, n_players: int, seed: int = 0, games: int | None = None) -> Score:
    """A lower bound on what one of `n_players` gains by deviating. `policy` is a table, or sees the crowd.

    By default it plays as many `games` as take a few seconds.
    """
    game, n_players = as_game_with_horizon(game), as_integer("n_players", n_players, 1)
    played, rng = as_crowd_policy(game, policy), np.random.default_rng(seed)
    paths = min(_PATHS_FOR_FLOW, _affordable_games(game, played)) if game.scenarios.has_common_noise else 1
    crowds = Unrolled(game, played, game.initial[None].repeat(paths, axis=0), drawn_paths(game.scenarios, paths, rng))
    deviation = _deviation(FrozenMDP(game, crowds.mean_flow()), n_players)
    gains = [
        _returns(game, played, deviation, n_players, *batch) - _returns(game, played, None, n_players, *batch)
        for batch in _batches(game, played, games, rng)
    ]
    return Score.of(np.concatenate(gains), "lower bound")


def return_among(game: Game, policy: object, n_players: int, seed: int = 0) -> Score:
    """One player's return when all `n_players` keep to `policy`, and the crowd that it sees is their own."""
    played = as_crowd_policy(game, policy)
    batches = _batches(game, played, None, np.random.default_rng(seed))
    return Score.of(np.concatenate([_returns(game, played, None, n_players, *batch) for batch in batches]))


def _step_cost(game: Game, policy: CrowdPolicy) -> int:
    return game.n_states * game.n_actions * (_NETWORK_COST if isinstance(policy, SeesCrowd) else 1)


def _affordable_games(game: Game, policy: CrowdPolicy) -> int:
    steps = min(_CELLS // _step_cost(game, policy), _TRANSITIONS if game.crowd_in_transitions else _CELLS)
    return min(max(steps // (int(game.scenarios.time[-1]) + 1), _FEWEST_GAMES), _MOST_GAMES)


def _batches(game: Game, policy: CrowdPolicy, games: int | None, rng: np.random.Generator) -> Iterator[tuple[int, int]]:
    """The size of each batch of games, and its seed."""
    games = _affordable_games(game, policy) if games is None else as_integer("games", games, 2)
    size = max(_BATCH_CELLS // _step_cost(game, policy), 1)
    for done in range(0, games, size):
        yield min(size, games - done), int(rng.integers(2**63))


def _deviation(mdp: FrozenMDP, n_players: int) -> Policy:
    game, nodes = mdp.game, np.arange(len(mdp.flow))
    places = list(np.ndindex(mdp.flow.shape[1:]))
    if len(places) * math.prod(game.shape) <= _DEVIATION_CELLS:  # Else its own weight is left out.
        reward = np.array(np.broadcast_to(mdp.reward, game.shape))
        for place in places:
            own, crowd = (slice(None), *place), mdp.flow * (1 - 1 / n_players)
            crowd[own] += 1 / n_players
            reward[own] = np.broadcast_to(reward_table(game, nodes, read_only(crowd)), game.shape)[own]
        mdp.reward = read_only(reward)
    return mdp.best_response()


def _returns(game: Game, policy: CrowdPolicy, deviation: Policy | None, n_players: int, count: int, seed: int) -> Array:
    """The first player's return in each of `count` games. With None it keeps to `policy`, and meets the same draws."""
    own_rng, common_rng, others_rng = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
    forest, games = drawn_paths(game.scenarios, count, common_rng), np.arange(count)
    others = _split(np.full(count, n_players - 1), game.initial, others_rng)
    state, total = own_rng.choice(game.n_states, count, p=game.initial), np.zeros(count)
    for time, layer in enumerate(forest.layers()):
        nodes, standing = read_only(forest.node[layer]), others.copy()
        standing[games, state] += 1
        table = policy(nodes, read_only(standing / n_players))
        action = draw_rows(cumulate(table[games, state] if deviation is None else deviation[nodes, state]), own_rng)
        choices = _split(others, table, others_rng)
        everyone = choices.copy()
        everyone[games, state, action] += 1
        crowds = read_only((everyone if has_crowd_actions(game) else standing) / n_players)
        reward = np.broadcast_to(reward_table(game, nodes, crowds), table.shape)
        total += game.discount**time * reward[games, state, action]
        if time < game.scenarios.time[-1]:
            uniforms = own_rng.random(count)
            for step, members in _transitions(game, forest.edge[layer], crowds):
                others[members] = _moved(step, choices[members], others_rng)
                afterstate = step.row[state[members], action[members]]
                outcome = (cumulate(step.probabilities)[step.law[afterstate]] <= uniforms[members, None]).sum(axis=1)
                state[members] = step.successors[afterstate, outcome]
    return total


def _split(players: Array, probabilities: Array, rng: np.random.Generator) -> Array:
    """A multinomial draw. NumPy refuses a probability that rounding has left above 1."""
    return rng.multinomial(players, probabilities / probabilities.sum(axis=-1, keepdims=True))


def _transitions(game: Game, edges: Array, crowds: Array) -> list[tuple[Transition, Array]]:
    """Each transition of this step, and the games that take it."""
    graph = game.scenarios
    if not game.crowd_in_transitions:
        return [(fixed_dynamics(game).transition(edge), np.flatnonzero(edges == edge)) for edge in np.unique(edges)]
    return [
        (edge_transition(game, int(graph.parent[edge]), graph.shock[edge], crowds[index]), np.array([index]))
        for index, edge in enumerate(edges)
    ]


def _moved(step: Transition, choices: Array, rng: np.random.Generator) -> Array:
    """(games, states): the players after a step, from their numbers in shape (games, states, actions)."""
    count, n_states = choices.shape[:2]
    game, state, action = np.nonzero(choices)
    afterstate = step.row[state, action]
    arriving = _split(choices[game, state, action], step.probabilities[step.law[afterstate]], rng)
    cells = game[:, None] * n_states + step.successors[afterstate]
    return np.bincount(cells.ravel(), arriving.ravel(), count * n_states).astype(np.int64).reshape(count, n_states)
