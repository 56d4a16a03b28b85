"""The checker's part for continuous games."""

from collections.abc import Callable, Iterator

import numpy as np

from mfg_envs.arrays import Array, read_only
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous.particles import FrozenCrowd, Strategy, Visit, own_crowd, own_visits, uniform_strategy, visits
from mfg_envs.continuous.rules import Rules
from mfg_envs.continuous.scores import exact_response_to, has_exact_response, regrets, sampled_statistics
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError, call_rule

_PLAYERS, _SEEDED_PLAYERS, _SAMPLED_NODES, _TOLERANCE = 257, 100, 24, 1e-5
_BATCH = "A player's result must not depend on the others in the batch: read the crowd through summarise."


def continuous_findings(game: SampledGame, seed: int) -> list[str]:
    """Raise an `InputError` for a fault of `game`, and return what needs care.

    The rules are tried on a crowd that acts at random, and on two that keep to the ends of the action space.
    """
    rules, rng = Rules(game), np.random.default_rng(seed)
    if isinstance(game, GymnasiumGame):  # Its environment was checked when it was made.
        ignores = "The environment gives other episodes for the same seed, so its runs cannot be repeated exactly."
        return [ignores] if seeded_sums(game) is None else []
    _check_repeats("sample_initial", lambda noise: rules.sample_initial(_PLAYERS, noise), takes_rng=True)
    rules.sample_initial(1, rng)
    findings: list[str] = []
    for strategy in (uniform_strategy(game), _always(rules, rules.actions.low), _always(rules, rules.actions.high)):
        crowd = own_crowd(game, strategy, _PLAYERS, seed)
        seen = own_visits(crowd)
        for visit in seen:
            visit.rewards(rules)
        for node in sorted({0, len(seen) - 1, *rng.permutation(len(seen))[:_SAMPLED_NODES].tolist()}):
            _check_reward(rules, seen[node])
            for edge in game.scenarios.edges_from(node):
                _check_step(rules, edge, seen[node])
        _check_repeats("statistics", lambda _, flow=crowd.flow: list(sampled_statistics(game, flow).values()))
        findings = findings or list(_exact_response(rules, crowd, seen))
    return findings


def seeded_sums(game: SampledGame) -> Array | None:
    """Weighted sums of the rewards and the states of some seeded players who act at random. None if they vary."""
    rules, graph, weights = Rules(game), game.scenarios, np.linspace(1, 2, _SEEDED_PLAYERS)
    sums = np.zeros((2, 3))
    for row in sums:
        for visit in visits(game, uniform_strategy(game), _SEEDED_PLAYERS, 0):
            # arcsinh keeps a huge penalty from drowning the other rewards.
            rewards, states = np.arcsinh(visit.rewards(rules)), np.nansum(np.abs(np.arcsinh(visit.states)), axis=1)
            row[:] += np.array([rewards, np.abs(rewards), states]) @ weights * graph.probability[visit.node]
    return sums[0] if np.array_equal(sums[0], sums[-1]) else None


def _always(rules: Rules, action: Array) -> Strategy:
    return lambda node, states, rng: np.full((len(states), *rules.actions.shape), action)


def _differ(first: Array, second: Array) -> bool:
    """Beyond the rounding of float32, which may vary with the size of a batch."""
    scale = np.abs(np.nan_to_num(first)).mean() if np.size(first) else 0.0
    return not np.allclose(first, second, rtol=_TOLERANCE, atol=_TOLERANCE * scale, equal_nan=True)


def _check_repeats(name: str, rule: Callable[..., object], takes_rng: bool = False) -> Array:
    first, second = (np.array(rule(np.random.default_rng(0))) for _ in range(2))
    if _differ(first, second):
        remedy = "Draw all noise from rng" if takes_rng else "It must not be random"
        raise InputError(f"{name} gives another answer when it is called again. {remedy}, and keep no state.")
    return first


def _check_reward(rules: Rules, visit: Visit) -> None:
    node, states, actions, crowd, _ = visit
    rewards = _check_repeats(f"reward at node {node}", lambda _: visit.rewards(rules))
    again = call_rule("summarise", rules.game.summarise, node, states, actions)
    if _differ(rewards, rules.reward(node, states, actions, again)):
        raise InputError(
            f"summarise at node {node} gives another answer when it is called again, or a rule changes that answer. "
            "It must not be random, and the rules must only read it."
        )
    alone = [rules.reward(node, states[rows], actions[rows], crowd).copy() for rows in (slice(1), slice(1, 8))]
    if _differ(rewards[:8], np.concatenate(alone)):
        raise InputError(f"reward at node {node} changes with the batch. {_BATCH}")


def _check_step(rules: Rules, edge: int, visit: Visit) -> None:
    node, states, actions, crowd, _ = visit
    name = f"step at node {node}"
    moved = _check_repeats(name, lambda noise: rules.step(edge, states, actions, crowd, noise), takes_rng=True)
    rules.step(edge, states[:1], actions[:1], crowd, np.random.default_rng(0))
    # The first player keeps its place and so its draws, while all the others become copies of it.
    noise, used = np.random.default_rng(0), np.random.default_rng(0)
    clones = [read_only(each[:1].repeat(len(each), axis=0)) for each in (states, actions)]
    returned = rules.step(edge, clones[0], clones[1], crowd, noise)
    among_clones = returned.copy()
    rules.step(edge, states, actions, crowd, used)
    if not np.array_equal(returned, among_clones):
        raise InputError(f"{name} overwrites the array that it returned before. Return a new one at each call.")
    # Where the number of draws follows the states, the two calls had different draws and cannot be compared.
    if noise.bit_generator.state == used.bit_generator.state and _differ(moved[0], among_clones[0]):
        raise InputError(f"{name} changes with the batch. {_BATCH}")


def _exact_response(rules: Rules, crowd: FrozenCrowd, seen: list[Visit]) -> Iterator[str]:
    if not has_exact_response(rules.game):
        return
    act, regret = exact_response_to(crowd)
    for node, states, actions, *_ in seen:
        best = np.asarray(act(node, states))
        rules.actions.checked("The exact response's actions", best, len(states))
        if regret is not None:
            lost = regrets(regret, node, states, actions)
            at_best = regrets(regret, node, states, best.reshape(actions.shape))
            if max(-lost.min(), np.abs(at_best).max()) > _TOLERANCE * (1 + np.abs(lost).mean()):
                yield (
                    f"At node {node} the exact response's regret is negative, or is not 0 at its own actions, so "
                    "exploitability will be wrong. It must be V − Q: the best value less the value of the action "
                    "taken."
                )
                return
