"""The compiled path of the Monte-Carlo estimator. It keeps counts of players, so their number costs no memory."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mfg_agents.estimators.long_run import Walk
from mfg_envs._support.kernels import (
    LONG_LOOP,
    Stream,
    inlined,
    kernel_using,
    run_interruptibly,
    share_out,
    stream_of,
    uniform,
)
from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.envs.env import GameEnv
from mfg_envs.finite.sampling import INITIAL, Sampler, draw_move, draw_start, episode_length

# Each group has its own random stream, so the number of threads changes no result.
_GROUP_PLAYERS, _MAX_GROUPS = 20_000, 8


class _Arrivals(NamedTuple):
    """The edges in the order of their children."""

    edge: Array
    parent: Array
    child: Array
    share: Array


class _Draws(NamedTuple):
    """A group's random numbers, and the flag that tells its loops to give up."""

    stream: Stream
    stop: Array


@inlined
def _move(
    sampler: Sampler, edge: int, state: int, probabilities: Array, players: int, draws: _Draws, counts: Array
) -> None:
    """Take `players` from `state` along `edge`, each with an action drawn from `probabilities`."""
    last = len(probabilities) - 1
    while last > 0 and probabilities[last] == 0.0:
        last -= 1
    is_certain = probabilities[last] == 1.0
    for _ in range(players):
        if draws.stop[0]:
            break
        action = last
        if not is_certain:
            u, action = uniform(draws.stream), 0
            while action < last and u >= probabilities[action]:
                u -= probabilities[action]
                action += 1
        counts[draw_move(sampler, edge, state, action, uniform(draws.stream))] += 1


@kernel_using(draw_start)
def _start(sampler: Sampler, players: int, draws: _Draws, counts: Array) -> None:
    for _ in range(players):
        if draws.stop[0]:
            break
        counts[draw_start(sampler, INITIAL, uniform(draws.stream))] += 1


@kernel_using(draw_move)
def _through_graph(sampler: Sampler, arrivals: _Arrivals, policy: Policy, draws: _Draws, counts: Array) -> None:
    owed = 0.0
    for i in range(len(arrivals.edge)):
        parent, child = arrivals.parent[i], arrivals.child[i]
        if i == 0 or child != arrivals.child[i - 1]:
            owed = uniform(draws.stream)
        for state in range(counts.shape[1]):
            # Systematic resampling: an edge passes on its share of the players, and a lone edge all of them.
            owed += arrivals.share[i] * counts[parent, state]
            players = int(owed)
            if players:
                owed -= players
                _move(sampler, arrivals.edge[i], state, policy[parent, state], players, draws, counts[child])


@kernel_using(draw_move)
def _round_the_loop(
    sampler: Sampler, policy: Policy, discount: float, steps: int, draws: _Draws, crowds: Array, visits: Array
) -> None:
    weight = 1.0
    for time in range(steps):
        if draws.stop[0]:
            break
        now, then = crowds[time % 2], crowds[1 - time % 2]
        then[:] = 0.0
        for state in range(len(now)):
            visits[state] += weight * now[state]
            _move(sampler, 0, state, policy[0, state], int(now[state]), draws, then)
        weight *= discount


def simulate(env: GameEnv, policy: Policy, episodes: int, seed: int) -> Flow:
    """(nodes, states): how many of `episodes` players visit each state."""
    game, sampler, graph = env.game, env.crowd.sampler, env.game.scenarios
    order = np.argsort(graph.child, kind="stable")
    arrivals = _Arrivals(order, graph.parent[order], graph.child[order], graph.edge_share[order])
    groups = min(max(episodes // max(_GROUP_PLAYERS, 20 * game.n_states), 1), _MAX_GROUPS)
    streams = np.random.SeedSequence(seed).spawn(groups)
    moves = episode_length(game) if game.horizon is None else graph.n_nodes - 1
    stop = np.zeros(1, dtype=bool)

    def visits_of(group: int) -> Flow:
        rng, visits = np.random.default_rng(streams[group]), np.zeros(game.shape[:2])
        players, draws = (episodes + group) // groups, _Draws(stream_of(rng), stop)
        if game.horizon is None:
            crowds = np.zeros((2, game.n_states))
            _start(sampler, players, draws, crowds[0])
            _round_the_loop(sampler, policy, game.discount, moves, draws, crowds, visits[0])
        else:
            _start(sampler, players, draws, visits[0])
            _through_graph(sampler, arrivals, policy, draws, visits)
        return visits

    def visits_of_groups(first: int, last: int) -> list[Flow]:
        return [visits_of(group) for group in range(first, last)]

    if episodes * (moves + 1) < 4 * LONG_LOOP:
        parts = share_out(visits_of_groups, groups, episodes * moves)
    else:
        jobs = share_out(lambda first, last: partial(visits_of_groups, first, last), groups, episodes * moves)
        parts = run_interruptibly(jobs, stop)
    env.steps_taken += episodes * moves
    return np.asarray(sum(visits for part in parts for visits in part))


def compiled_walk(env: GameEnv, policy: Policy, start: Array, players: int, seed: int) -> Walk:
    """A walk of `players` from `start` in a game with no horizon. It takes an even number of steps at a time."""
    rng, crowds = np.random.default_rng(seed), np.zeros((2, len(start)))
    crowds[0] = rng.multinomial(players, start / start.sum())

    def walk(steps: int) -> Array:
        visits, stop = np.zeros(len(start)), np.zeros(1, dtype=bool)
        draws = _Draws(stream_of(rng), stop)
        job = partial(_round_the_loop, env.crowd.sampler, policy, 1.0, steps, draws, crowds, visits)
        if players * steps < 4 * LONG_LOOP:
            job()
        else:
            run_interruptibly([job], stop)
        env.steps_taken += players * steps
        return visits

    return walk
