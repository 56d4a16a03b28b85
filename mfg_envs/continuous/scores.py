"""Sampled scores of a policy in a continuous game, each against the policy's own flow."""

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Array, as_floats
from mfg_envs.continuous.grid_response import grid_response, has_grid_response
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous.particles import (
    FrozenCrowd,
    Particles,
    Seed,
    Strategy,
    Visit,
    as_strategy,
    node_weights,
    own_crowd,
    own_visits,
    particle_count,
    player_returns,
    uniform_strategy,
    visits,
)
from mfg_envs.continuous.search import searched_response
from mfg_envs.continuous_game import ExactResponse, SampledGame, as_continuous_game
from mfg_envs.errors import InputError, call_rule

_PROBE = 64
# The players who try out an exact response, and the share of a gain that the bounds on actions may cost them.
_TRIAL, _NEGLIGIBLE = 256, 0.01
_FLOOR_CROWDS, _MOST_CROWDS = 8, 1_000_000
# The particles, over all nodes, that a grid's response is computed against. Their noise loosens the bound.
_PILOT = 336_000
# They are at most this many times those asked for, since a game's cost may grow with their square.
_PILOT_FACTOR = 4
# The standard deviator's steps in a generation, and the limits on the players that this gives.
_SEARCH_STEPS, _FEWEST_SEARCHERS, _MOST_SEARCHERS = 6400, 64, 256
#: The generations that it searches for in each round of a run, and when one policy is scored.
ROUND_GENERATIONS, GENERATIONS = 4, 16
# The parts of a Gymnasium game's crowd, and the most copies of its environment that pooling crowds may ask for.
_PARTS, _MOST_POOLED = 8, 10_000


class Scores(NamedTuple):
    """Sampled scores. Each error holds the standard error and, in quadrature, the bias of a finite crowd.

    Attributes:
        gain: what a response gains on the policy.
        gain_error: its error.
        is_exact: whether the response was the game's exact one and kept within the bounds on actions, so that `gain`
            is exploitability. Otherwise `gain` is a lower bound on it.
        earned: the policy's return.
        earned_error: its error.
    """

    gain: float
    gain_error: float
    is_exact: bool
    earned: float
    earned_error: float


def has_exact_response(game: SampledGame) -> bool:
    """An override may return None, as for arguments that have no closed form, so it is asked about a small crowd."""
    if getattr(game.exact_response, "__func__", None) is SampledGame.exact_response:
        return False
    return game.exact_response(own_crowd(game, uniform_strategy(game), _PROBE, 0).summaries) is not None


def mean_return(game: SampledGame, seen: Iterable[Visit]) -> float:
    return float(player_returns(game, seen).mean())


def exact_response_to(crowd: FrozenCrowd) -> ExactResponse:
    response = crowd.game.exact_response(crowd.summaries)
    if not isinstance(response, ExactResponse):
        raise InputError(
            f"exact_response must return an ExactResponse for every crowd, or for none; got {type(response).__name__}"
        )
    return response


def regrets(regret: Callable[[int, Array, Array], ArrayLike], node: int, states: Array, actions: Array) -> Array:
    lost = as_floats("regret", regret(node, states, actions))
    if lost.shape != (len(states),) or not np.isfinite(lost).all():
        raise InputError(f"regret must be finite, in shape ({len(states)},); got shape {lost.shape} at node {node}")
    return lost


def _gain(crowd: FrozenCrowd, seen: list[Visit], seed: Seed, response: Strategy) -> float:
    """What `response` gains on the players of `seen`, with the draws that `seed` gave them."""
    game = crowd.game
    return mean_return(game, visits(game, response, len(seen[0].states), seed, crowd)) - mean_return(game, seen)


def _exact_strategy(crowd: FrozenCrowd) -> Strategy:
    act = exact_response_to(crowd).act
    return lambda node, states, rng: act(node, states)


def _exact_gain(crowd: FrozenCrowd, seen: list[Visit], seed: Seed) -> float:
    regret = exact_response_to(crowd).regret
    if regret is None:
        return _gain(crowd, seen, seed, _exact_strategy(crowd))
    weight = node_weights(crowd.game)
    return float(sum(weight[each.node] * regrets(regret, each.node, each.states, each.actions).mean() for each in seen))


def exact_gap(crowd: FrozenCrowd, strategy: Strategy, count: int, seed: Seed) -> float:
    """The best return against a frozen crowd less that of `strategy`, from `count` players."""
    return _exact_gain(crowd, list(visits(crowd.game, strategy, count, seed, crowd)), seed)


def _bounds_bind(crowd: FrozenCrowd, gain: float, seed: Seed) -> bool:
    """Whether the exact response leaves the bounds on actions, so that no legal one earns the `gain` that it claims."""
    act, regret = exact_response_to(crowd)
    seen = list(visits(crowd.game, _exact_strategy(crowd), _TRIAL, seed, crowd))
    if all(np.allclose(np.ravel(act(each.node, each.states)), each.actions.ravel()) for each in seen):
        return False
    return regret is None or _exact_gain(crowd, seen, seed) > _NEGLIGIBLE * gain


def _floor(game: SampledGame, strategy: Strategy, count: int, crowds: int, seed: int) -> float:
    """What an exact response gains from the chance differences between `count` particles and an infinite crowd.

    The response to one sample loses about twice that against another, since the errors of both add up.
    """
    samples = (own_crowd(game, strategy, count, (seed, index)) for index in range(min(crowds, _FLOOR_CROWDS)))
    losses = [exact_gap(other, _exact_strategy(one), _TRIAL, seed) for one, other in pairwise(samples)]
    return max(float(np.mean(losses)) / 2, 0.0)


def sampled_statistics(game: SampledGame, flow: Particles) -> dict[str, Array]:
    """Each of the game's statistics, in shape (nodes,) or (nodes, entries)."""
    rows = [
        call_rule("statistics", game.statistics, node, *sample) for node, sample in enumerate(zip(*flow, strict=True))
    ]
    if not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
        raise InputError("statistics must return a dict of numbers, with the same names at every node")
    columns = {name: as_floats(f"The statistic {name!r}", [row[name] for row in rows]) for name in rows[0]}
    for name, column in columns.items():
        if column.ndim > 2 or not column.size:
            raise InputError(f"The statistic {name!r} must be one number or a vector; got shape {column.shape[1:]}")
    return columns


def _best_deviation(
    game: SampledGame,
    strategy: Strategy,
    count: int,
    seed: tuple[int, int],
    given: Strategy | None,
    generations: int,
) -> Strategy:
    """The best of the standard deviator, `given`, and the policy itself, which gains 0.

    It is found and chosen against a crowd of its own. Against a crowd that scores it, it would gain from the chance
    gaps between the particles, and its gain would be no lower bound.
    """
    n_nodes = game.scenarios.n_nodes
    if has_grid_response(game):
        crowd = own_crowd(game, strategy, min(max(count, _PILOT // n_nodes), _PILOT_FACTOR * count), seed)
        standard = grid_response(crowd)
    else:
        players = min(max(_SEARCH_STEPS // n_nodes, _FEWEST_SEARCHERS), _MOST_SEARCHERS)
        if isinstance(game, GymnasiumGame) and not game.is_native:  # Its steps take most of a round.
            count = min(count, max(count // _PILOT_FACTOR, players))
        crowd, count = own_crowd(game, strategy, count, seed), players
        standard = searched_response(crowd, strategy, players, generations, (*seed, 2))
    tried = [strategy, standard] if given is None else [strategy, standard, given]
    return max(tried, key=lambda each: mean_return(game, visits(game, each, count, (*seed, 1), crowd)))


def _fresh_scores(crowd: FrozenCrowd, strategy: Strategy, deviation: Strategy | None, count: int, seed: Seed) -> Array:
    """The gain and the return of players who are not in `crowd`. None stands for the exact response.

    A particle feels its own weight in the crowd, and a deviator would not.
    """
    seen = list(visits(crowd.game, strategy, count, seed, crowd))
    gain = _exact_gain(crowd, seen, seed) if deviation is None else _gain(crowd, seen, seed, deviation)
    return np.array([gain, mean_return(crowd.game, seen)])


def _parts_of(crowd: FrozenCrowd, count: int) -> list[FrozenCrowd]:
    return [FrozenCrowd(crowd.game, Particles(*(each[:, at::count] for each in crowd.flow))) for at in range(count)]


def _among_particles(
    first: FrozenCrowd, strategy: Strategy, deviation: Strategy | None, crowds: int, seed: int
) -> tuple[Array, Array]:
    """The gain and the return as means over independent crowds, and their errors.

    A bias of c/N for N particles is what the same players score against the halves of a crowd, less against the whole.
    """
    game, count, samples = first.game, first.flow.states.shape[1], np.zeros((crowds, 2))
    for index in range(crowds):
        crowd = own_crowd(game, strategy, count, (seed, index)) if index else first
        if deviation is None:
            seen = own_visits(crowd)
            samples[index] = _exact_gain(crowd, seen, (seed, index)), mean_return(game, seen)
        else:
            samples[index] = _fresh_scores(crowd, strategy, deviation, count, (seed, index, 1))
    whole, *halves = (
        _fresh_scores(each, strategy, deviation, min(count, _TRIAL), (seed, 0, 2))
        for each in (first, *_parts_of(first, 2))
    )
    return samples.mean(axis=0), np.hypot(samples.std(axis=0, ddof=1) / np.sqrt(crowds), np.mean(halves, 0) - whole)


def _among_episodes(
    game: GymnasiumGame, crowd: FrozenCrowd, strategy: Strategy, deviation: Strategy, seed: int
) -> tuple[Array, Array]:
    """The gain and the return against one crowd, since a Gymnasium game's steps are dear, and their errors.

    The players are also scored in K groups, each against its own K-th of the crowd. The groups' spread gives the
    standard error. Their mean has K times the bias of the whole, which is taken off and also counted in the error.
    """
    count = crowd.flow.states.shape[1]
    n_parts = min(_PARTS, count)

    def played(others: FrozenCrowd, players: int, key: int) -> list[list[Visit]]:
        own = list(visits(game, strategy, players, (seed, key, 1), others))
        return [own if deviation is strategy else list(visits(game, deviation, players, (seed, key, 1), others)), own]

    def scores(pair: list[list[Visit]]) -> Array:
        possible, earned = (mean_return(game, seen) for seen in pair)
        return np.array([possible - earned, earned])

    def moved_to(part: FrozenCrowd, rows: slice, seen: list[Visit]) -> list[Visit]:
        return [
            Visit(node, states[rows], actions[rows], part.summaries[node], np.asarray(paid)[rows])
            for node, states, actions, _, paid in seen
        ]

    pair = played(crowd, count, 0)
    if game.before_step is None:  # The crowd changes only rewards, so the same episodes serve.
        parts = enumerate(_parts_of(crowd, n_parts))
        groups = [[moved_to(part, slice(at, None, n_parts), seen) for seen in pair] for at, part in parts]
    else:
        size = count // n_parts
        groups = [played(own_crowd(game, strategy, size, (seed, at, 3)), size, at + 1) for at in range(n_parts)]
    whole, samples = scores(pair), np.array([scores(group) for group in groups])
    sizes = [len(group[0][0].states) for group in groups]
    bias = (np.average(samples, axis=0, weights=sizes) - whole) / (n_parts - 1)
    return whole - bias, np.hypot(samples.std(axis=0, ddof=1) / np.sqrt(n_parts), bias)


def sample_scores(
    game: SampledGame,
    strategy: Strategy,
    count: int,
    crowds: int,
    seed: int,
    response: Strategy | None = None,
    generations: int = GENERATIONS,
) -> tuple[Scores, FrozenCrowd]:
    """The scores, and the first of the crowds. A Gymnasium game has only that one.

    `response` is tried beside the standard deviator, where the game gives no exact response.
    """
    first, is_exact = own_crowd(game, strategy, count, (seed, 0)), has_exact_response(game)
    if is_exact and _bounds_bind(first, _exact_gain(first, own_visits(first), (seed, 0)), seed):
        # Clipped, it is one more response to try. It answers a crowd that does not score it.
        is_exact, response = False, _exact_strategy(own_crowd(game, strategy, count, (seed, crowds + 1)))
    deviation = None if is_exact else _best_deviation(game, strategy, count, (seed, crowds), response, generations)
    if isinstance(game, GymnasiumGame):
        means, errors = _among_episodes(game, first, strategy, deviation or strategy, seed)
    else:
        means, errors = _among_particles(first, strategy, deviation, crowds, seed)
    (gain, earned), (gain_error, earned_error) = means.tolist(), errors.tolist()
    return Scores(gain, gain_error, is_exact, earned, earned_error), first


def pooled_count(game: SampledGame, count: int, crowds: int) -> int:
    """The players of each crowd. A Gymnasium game spends its steps on one crowd, since that has the least bias."""
    return max(count, min(count * crowds, _MOST_POOLED)) if isinstance(game, GymnasiumGame) else count


def score_policy(
    game: SampledGame,
    policy: object,
    particles: int = 10_000,
    crowds: int = 8,
    seed: int = 0,
    response: object = None,
) -> Scores:
    """Estimate the return and the exploitability of a policy in a continuous game, against its own flow.

    Args:
        game: A continuous game.
        policy: A function from rows `[node, *state]`, in shape (count, 1 + state dimension), to an action for each row.
            It may also be a run's result.
        particles: The number of players at each node of each crowd.
        crowds: The number of independent crowds, from 2 to 10⁶. The standard errors come from their spread. A
            game from `from_gymnasium` pools them into one, of at most 10,000 players or `particles`.
        seed: The seed of all sampling.
        response: A policy to deviate to, in a game that gives no exact response. A standard deviator is always tried
            too, and the better of the two serves.

    Returns:
        A named tuple of `gain`, `gain_error`, `is_exact`, `earned` and `earned_error`. `earned` is the policy's return,
        and `gain` is what a response gains on it. That is exploitability if `is_exact`, and otherwise a lower bound.
        Each error holds the standard error and the bias of a finite crowd. That of an exploitability includes its
        floor: what a response gains on any finite crowd, even at an equilibrium.
    """
    game, deviation = as_continuous_game(game), None if response is None else as_strategy(response)
    count, crowds = particle_count(game, particles), as_integer("crowds", crowds, 2, _MOST_CROWDS)
    strategy, seed = as_strategy(policy), as_integer("seed", seed, 0)
    with game.reusing_copies():
        scores = sample_scores(game, strategy, pooled_count(game, count, crowds), crowds, seed, deviation)[0]
    if not scores.is_exact:
        return scores
    return scores._replace(gain_error=math.hypot(scores.gain_error, _floor(game, strategy, count, crowds, seed)))


def sample_flow(game: SampledGame, policy: object, particles: int | None = None, seed: int = 0) -> Particles:
    """Sample the crowd of a continuous game at each node, when everyone plays one policy.

    Args:
        game: A continuous game.
        policy: A function from rows `[node, *state]`, in shape (count, 1 + state dimension), to an action for each row.
            It may also be a run's result.
        particles: The number of players at each node. None gives 4,000, or as few as 1,000 where there are many nodes.
            In a game from `from_gymnasium` it gives 1,000, or as few as 128.
        seed: The seed of all sampling.

    Returns:
        The players' states and actions at each node, as `make_env` and `set_flow` take them.
    """
    count = particle_count(as_continuous_game(game), particles)
    return own_crowd(game, as_strategy(policy), count, as_integer("seed", seed, 0)).flow
