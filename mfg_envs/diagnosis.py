"""A checker for games that users write."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from mfg_envs.arrays import Array, Flow, place, read_only, total_variation
from mfg_envs.continuous.diagnosis import continuous_findings
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError, call_rule
from mfg_envs.finite.exact.long_run import long_run
from mfg_envs.finite.mdp import MERGE_TOLERANCE, FrozenMDP, merge_difference
from mfg_envs.finite.tables import (
    as_mask,
    crowd_free_transition,
    edge_transition,
    flow_under,
    labels_of,
    legal_actions,
    legal_at,
    reward_table,
    statistics_of,
    uniform_over_legal,
)
from mfg_envs.finite.tools import uniform_policy
from mfg_envs.game import Game, as_game

T = TypeVar("T")

_PAIRS = 20
_SAMPLED_NODES = 16
_RELATIVE_TOLERANCE = 1e-9
_START_TOLERANCE = 1e-6


class GameWarning(UserWarning):
    """A warning that a game is valid, but that results on it need care."""


def check_game(game: Game | SampledGame, seed: int = 0) -> list[str]:
    """Try out a game's rules, to find mistakes before a solver meets them.

    It checks shapes and probabilities, and that the rules are repeatable and leave their input alone. In a finite game
    it also looks for a breach of monotonicity, for merged paths whose crowds differ, and for a stationary crowd that
    depends on its start. It tries some flows and not all, so silence is no proof of monotonicity.

    Args:
        game: A finite or a continuous game.
        seed: The seed of the random crowds on which the rules are tried.

    Returns:
        The findings on the game's mathematics, each of which is also issued as a `GameWarning`.

    Raises:
        InputError: If a rule is faulty. The message says what is wrong and where.
    """
    if isinstance(game, SampledGame):
        findings = continuous_findings(game, seed)
    else:
        findings = _finite_findings(as_game(game), np.random.default_rng(seed))
    for finding in findings:
        warnings.warn(finding, GameWarning, stacklevel=2)
    return findings


def _finite_findings(game: Game, rng: np.random.Generator) -> list[str]:
    _check_mask(game)
    # A thinly spread crowd, and one with empty cells, as rollouts give.
    for concentration in (1.0, 0.0):
        flow = _random_flow(game, np.arange(game.scenarios.n_nodes), concentration, rng)
        _check_reward(game, flow, rng)
        _check_transitions(game, flow)
        _check_statistics(game, flow, rng)
    return [*_monotonicity(game, rng), *_merges(game), *_long_run(game, rng)]


def _random_flow(game: Game, nodes: Array, concentration: float, rng: np.random.Generator) -> Flow:
    """A crowd for each node, in the game's form. A crowd of actions takes only legal ones."""
    states = _random_states(game, len(nodes), concentration, rng)
    if not game.crowd_actions:
        return states
    shape, legal = (*states.shape, game.n_actions), legal_actions(game)
    # The lean that all states share keeps the crowd's mean action from averaging out over many states.
    weights = rng.gamma(concentration or 1.0, size=shape) * rng.exponential(size=(len(nodes), 1, game.n_actions))
    weights += np.finfo(float).tiny
    if legal is not None:
        weights *= legal_at(legal, nodes)
    if not concentration:
        weights = np.eye(game.n_actions)[weights.argmax(axis=2)]
    return flow_under(game, states, weights / weights.sum(axis=2, keepdims=True))


def _random_states(game: Game, count: int, concentration: float, rng: np.random.Generator) -> Flow:
    """Crowds that give each population its mass. A concentration of 0 puts each on a single cell."""
    shape, cells = (count, len(game.populations)), game.grid.size
    if concentration:
        blocks = rng.dirichlet(np.full(cells, concentration), shape)
    else:
        blocks = (rng.integers(cells, size=(*shape, 1)) == np.arange(cells)).astype(float)
    return np.reshape(blocks * game.population_mass[:, None], (count, -1))


def _call_on_copy(name: str, function: Callable[[Array], T], crowd: Array, node: int | None = None) -> T:
    """`crowd` is a whole flow, or its part at `node`."""
    copy = crowd.copy()
    result = function(copy)
    if (changed := np.argwhere(copy != crowd)).size:
        where = place(("node", "state", "action"), changed[0] if node is None else (node, *changed[0]))
        raise InputError(f"{name} changes its input{where}. Work on a copy of the crowd.")
    return result


def _rounding(rewards: Array) -> Array:
    """For each entry of a node's or a batch's rewards, the change that rounding may explain.

    A reward near 0 may be a difference of larger terms, so the size of the states' best rewards counts too. A
    penalty on one action does not. A masked action's is infinite.
    """
    typical = np.abs(rewards.max(axis=-1)).mean()
    return np.asarray(_RELATIVE_TOLERANCE * (np.abs(rewards) + typical))


def _change(before: Array, after: Array) -> Array:
    """The difference of two tables of rewards, with 0 for masked actions."""
    change = np.zeros(np.broadcast(before, after).shape)
    return np.asarray(np.subtract(before, after, out=change, where=before > -np.inf))


def _check_mask(game: Game) -> None:
    if not np.array_equal(np.asarray(legal_actions(game)), np.asarray(as_mask(game.action_mask(), game.shape))):
        raise InputError("action_mask gives another answer at each call. It must not be random.")


def check_rewards_keep_to_their_node(game: Game, flow: Flow, other: Flow) -> None:
    """Refuse a reward that is random, or that changes when only other nodes take their crowds from `other`."""
    nodes = np.arange(len(flow))
    table = reward_table(game, nodes, flow).copy()

    def first_change(kept: Array) -> str:
        mixed = flow.copy()
        mixed[~kept] = other[~kept]
        changed = reward_table(game, nodes, read_only(mixed))
        if changed.shape == table.shape and (changed == table).all(axis=(1, 2))[kept].all():
            return ""
        differs = np.abs(_change(table, changed)) > _rounding(table)
        differs[~kept] = False
        return place(("node", "state", "action"), np.argwhere(differs)[0]) if differs.any() else ""

    if where := first_change(nodes >= 0):
        raise InputError(f"reward gives another answer at each call{where}. It must not be random.")
    is_even, is_early = nodes % 2 == 0, nodes < len(nodes) / 2
    for kept in (is_even, ~is_even, is_early, ~is_early):
        if kept.any() and (where := first_change(kept)):
            raise InputError(
                f"The reward{where} reads the crowd of another node. Row i may read only flow[i], so do not sum "
                "over the batch. To carry something through time, such as a queue, make it part of the state."
            )


def _check_reward(game: Game, flow: Flow, rng: np.random.Generator) -> None:
    nodes = np.arange(len(flow))
    table = _call_on_copy("reward", partial(reward_table, game, read_only(nodes)), flow)
    kept = table.copy()
    other = _random_flow(game, nodes, 1.0, rng)
    reward_table(game, nodes, other)
    if not np.array_equal(table, kept):
        raise InputError("reward overwrites the array that it returned before. Return a new one at each call.")
    check_rewards_keep_to_their_node(game, flow, other)
    for node in rng.permutation(nodes)[:_SAMPLED_NODES]:
        alone = reward_table(game, np.array([node]), flow[[node]])[0]
        differs = np.argwhere(np.abs(_change(alone, table[node])) > _rounding(table[node]))
        if differs.size:
            raise InputError(
                f"reward differs between a batch of all nodes and a call for one"
                f"{place(('node', 'state', 'action'), (node, *differs[0]))}. "
                "flow[i] belongs to nodes[i], which need not be node i."
            )


def _check_statistics(game: Game, flow: Flow, rng: np.random.Generator) -> None:
    first = call_rule("statistics", statistics_of, game, flow.copy())
    labels_of(game, first)
    if statistics_of(game, _random_flow(game, np.arange(len(flow)), 1.0, rng)).keys() != first.keys():
        raise InputError("statistics gives other names for another crowd. Give NaN where a figure is undefined.")
    for name, values in statistics_of(game, flow).items():
        differs = ~np.isclose(values, first[name], rtol=_RELATIVE_TOLERANCE, atol=0, equal_nan=True)
        if differs.any():
            raise InputError(
                f"The statistic {name!r} gives another answer at each call, at node {np.argwhere(differs)[0, 0]}. "
                "It must not be random."
            )


def _check_transitions(game: Game, flow: Flow) -> None:
    uniform = uniform_over_legal(game)
    for node, shock in zip(game.scenarios.parent.tolist(), game.scenarios.shock, strict=True):
        step = _call_on_copy("transition", partial(edge_transition, game, node, shock), flow[node], node)
        if step.contents() != edge_transition(game, node, shock, flow[node].copy()).contents():
            raise InputError(f"transition gives another answer at each call, at node {node}")
        if not game.crowd_in_transitions:
            crowd_free_transition(game, node, shock, flow[node], flow_under(game, game.initial, uniform[node]))


def _monotonicity(game: Game, rng: np.random.Generator) -> Iterator[str]:
    """Look for a breach of the Lasry-Lions condition, which the convergence of fictitious play rests on."""
    consequence = "so the game is not monotone and fictitious play may not converge."
    nodes = np.unique(np.linspace(0, game.scenarios.n_nodes - 1, 4 * _SAMPLED_NODES).astype(int))
    for concentration in np.resize([1.0, 0.1, 0.0, 10.0], _PAIRS):
        first, second = (_random_flow(game, nodes, concentration, rng) for _ in range(2))
        before = reward_table(game, nodes, first).copy()
        after = reward_table(game, nodes, second)
        change, rounding = _change(before, after), _rounding(before) + _rounding(after)
        if game.crowd_actions:
            moved, felt, slack = first - second, change, np.where(np.isinf(rounding), 0.0, rounding)
        else:
            # In each state, the action whose change is known best: a huge penalty swallows the crowd's effect.
            clearest = rounding.argmin(axis=2, keepdims=True)
            moved = (first - second)[:, :, None]
            felt, slack = (np.take_along_axis(table, clearest, axis=2) for table in (change, rounding))
        gain = (moved * felt).sum(axis=(1, 2))
        gain[gain <= (np.abs(moved) * slack).sum(axis=(1, 2))] = 0
        if gain.any():
            shown = [_in_one_line(flow[gain.argmax()]) for flow in (first, second)]
            yield (
                f"At node {nodes[gain.argmax()]} the crowds μ = {shown[0]} and ν = {shown[1]} give "
                f"Σ (μ − ν)(r(μ) − r(ν)) = {gain.max():.3g} > 0, {consequence}"
            )
            return
        coupled = np.argwhere(np.abs(change - felt) > rounding)
        if coupled.size:
            where = place(("node", "state"), (nodes[coupled[0, 0]], coupled[0, 1]))
            yield f"The crowd changes the reward of one action more than another's{where}, {consequence}"
            return
    if game.crowd_in_transitions:
        for node, shock in zip(game.scenarios.parent.tolist(), game.scenarios.shock, strict=True):
            crowds = _random_flow(game, np.array([node, node]), 1.0, rng)
            one, other = (edge_transition(game, node, shock, crowd).contents() for crowd in crowds)
            if one != other:
                yield f"The transition from node {node} changes with the crowd, {consequence}"
                return


def _in_one_line(crowd: Array) -> str:
    return " ".join(np.array2string(crowd, precision=3, threshold=8, edgeitems=3 if crowd.ndim == 1 else 1).split())


def _long_run(game: Game, rng: np.random.Generator) -> Iterator[str]:
    """Find the uniform policy's stationary crowd, and see whether it remembers where it started."""
    if not game.stationary:
        return
    policy = uniform_policy(game)
    mdp = FrozenMDP.at_own_flow(game, policy)
    from_elsewhere = long_run(mdp.dynamics, read_only(policy[0]), read_only(_random_states(game, 1, 1.0, rng)[0]))
    if total_variation(from_elsewhere, mdp.state_flow[0]) > _START_TOLERANCE:
        yield (
            "The stationary crowd depends on initial, even under the uniform policy: the states fall into classes "
            "that nobody can leave. Results hold for the mass that initial gives to each class."
        )


def _merges(game: Game) -> Iterator[str]:
    """Compare the crowds that arrive at one node by different edges, under two policies."""
    graph = game.scenarios
    if not graph.merges:
        return
    uniform = FrozenMDP.at_own_flow(game, uniform_policy(game))
    response = uniform.best_response()
    worst, where = max(
        merge_difference(uniform, uniform_policy(game)),
        merge_difference(FrozenMDP.at_own_flow(game, response), response),
    )
    if worst > MERGE_TOLERANCE:
        yield (
            f"Paths that merge at node {where} (time {graph.time[where]}) leave different crowds: one is "
            f"{worst:.2f} in total variation from their mixture. Results hold for the merged graph, which is "
            "another game than the tree. Keep more of the past in the summary."
        )
