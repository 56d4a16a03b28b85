"""The paper's claims. Each is a function that measures it on an experiment's runs."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfg_agents import Result
from mfg_agents.estimators.distances import flow_distance, node_shares
from mfg_agents.recipes.recipe import stored_game
from mfg_envs import population_flow
from mfg_envs.arrays import Array, Flow, total_variation
from mfg_envs.finite.tables import fixed_dynamics

EXACT, MODEL_FREE = "model-based", "model-free"
AS_PRINTED, FIXED_POINT = "Q-learning as printed", "fixed point"
NEVER_CLOSES, ONE_CLOSING = "never closes", "one closing time"
_CLOSING_TIME = 15
LONG_RUN_STEPS = 300


class Evidence:
    def __init__(self, results: Mapping[str, Result]) -> None:
        self.results = results
        self.game: Any = stored_game(results[EXACT].config)
        self.methods = [label for label in (EXACT, MODEL_FREE) if label in results]

    @cached_property
    def flows(self) -> dict[str, Flow]:
        """Each method's policy's own flow, so that no estimate flatters a model-free run."""
        return {label: population_flow(self.game, self.results[label].policy) for label in self.methods}

    @cached_property
    def closed_form(self) -> Flow:
        return population_flow(self.game, self.game.closed_form_policy())

    @cached_property
    def long_run(self) -> dict[str, Array]:
        """μ₀ᵀ P³⁰⁰ under each method's policy, in a game with no horizon."""
        dense = fixed_dynamics(self.game).transition(0).to_dense()
        chains = {label: np.einsum("xa,xay->xy", self.results[label].policy[0], dense) for label in self.methods}
        return {label: self.game.initial @ np.linalg.matrix_power(p, LONG_RUN_STEPS) for label, p in chains.items()}


class Finding(NamedTuple):
    claim: str
    test: str
    measured: str
    holds: bool
    #: Shown if it does not hold.
    reason: str = ""


def last_decade(result: Result) -> Array:
    last = result.iterations[-1]
    return np.arange(max(last // 10, 1), last + 1)


def slope(result: Result) -> float:
    """The least-squares slope of log exploitability against log round, over the last decade."""
    rounds = last_decade(result)
    return float(np.polyfit(np.log(rounds), np.log(np.maximum(result.exploitability[rounds], 1e-300)), 1)[0])


def _course(result: Result) -> str:
    rounds, scores = last_decade(result), result.exploitability
    span = f"rounds {rounds[0]} to {rounds[-1]}"
    return f"slope {slope(result):.2f} over {span}; from {scores[0]:.3g} at round 0 to {scores[-1]:.3g}"


def exact_rate(e: Evidence) -> Finding:
    run = e.results[EXACT]
    return Finding(
        "Model-based exploitability falls at least as fast as 1/j",
        "log-log slope ≤ −0.9 over the last decade",
        _course(run),
        slope(run) <= -0.9,
        "The theorem is for continuous time. For discrete rounds the paper itself conjectures only a slope of −0.5.",
    )


def model_free_falls(e: Evidence) -> Finding:
    run = e.results[MODEL_FREE]
    reason = "The error of each sampled response outweighs what averaging gains."
    return Finding(
        "Model-free exploitability falls too", "slope < 0 over the last decade", _course(run), slope(run) < 0, reason
    )


def model_free_is_slower(e: Evidence) -> Finding:
    rounds = last_decade(e.results[MODEL_FREE])
    ratio = e.results[MODEL_FREE].exploitability[rounds] / e.results[EXACT].exploitability[rounds]
    return Finding(
        "Model-free is no faster than model-based",
        "ratio of model-free to model-based exploitability ≥ 0.8 in every round of the last decade",
        f"lowest ratio {ratio.min():.3f} (round {rounds[ratio.argmin()]}); {ratio[-1]:.2f} at round {rounds[-1]}",
        ratio.min() >= 0.8,
        f"It is lower in {np.count_nonzero(ratio < 0.8)} of {len(rounds)} rounds. Both curves jump from round to "
        f"round; the median ratio is {np.median(ratio):.2f}.",
    )


def same_flow(e: Evidence) -> Finding:
    first, second = e.flows.values()
    distance = flow_distance(first, second, node_shares(e.game.scenarios.probability))
    reason = "The model-free run has not converged that far in its rounds."
    test = "mean TV over the nodes ≤ 0.05"
    return Finding("Both methods reach the same flow", test, f"TV {distance:.3f}", distance <= 0.05, reason)


def printed_q_learning_converges(e: Evidence) -> Finding:
    run = e.results[AS_PRINTED]
    return Finding(
        "Q-learning exactly as printed converges",
        "ends below a tenth of its first exploitability",
        _course(run),
        run.exploitability[-1] < run.exploitability[0] / 10,
        "Q starts at 0 in every round and all rewards are positive, so the action tried first stays the greedy one "
        "for most of a round.",
    )


def _for_each_method(e: Evidence, claim: str, test: str, check: Callable[[Array], tuple[str, bool]]) -> Finding:
    found = {label: check(flow) for label, flow in e.flows.items()}
    measured = "; ".join(f"{label}: {text}" for label, (text, _) in found.items())
    failing = [label for label, (_, holds) in found.items() if not holds]
    return Finding(claim, test, measured, not failing, f"The {' and the '.join(failing)} flow misses the test.")


def bells_merge(e: Evidence) -> Finding:
    from scipy.signal import find_peaks

    def check(flow: Array) -> tuple[str, bool]:
        ends = flow[[0, e.game.scenarios.likely_path()[-1]]]
        first, last = (len(find_peaks(row, prominence=row.max() / 10)[0]) for row in ends)
        return f"{first} peaks, then {last}", (first, last) == (2, 1)

    return _for_each_method(e, "The crowd's two peaks merge into one", "2 peaks at time 0 and 1 at the end", check)


def near_closed_form(e: Evidence) -> Finding:
    worst = {label: total_variation(flow, e.closed_form).max() for label, flow in e.flows.items()}
    return Finding(
        "The model-based flow matches the closed form",
        "TV ≤ 0.03 at every node",
        "; ".join(f"{label}: TV at most {distance:.3f}" for label, distance in worst.items()),
        worst[EXACT] <= 0.03,
        "The closed form solves the continuous game, and this one has whole cells and actions.",
    )


def mean_follows_shocks(e: Evidence) -> Finding:
    graph = e.game.scenarios

    def check(flow: Array) -> tuple[str, bool]:
        covariances = np.cov(graph.summary, flow @ e.game.positions, aweights=graph.probability)
        (of_shocks, shared), (_, of_mean) = covariances
        correlation = shared / np.sqrt(of_shocks * of_mean)
        return f"correlation {correlation:.4f}, {shared / of_shocks:.3f} cells a shock", correlation >= 0.99

    return _for_each_method(e, "The crowd's mean follows the shocks", "correlation with their sum ≥ 0.99", check)


def peak_at_bar(e: Evidence) -> Finding:
    def check(flow: Array) -> tuple[str, bool]:
        peak, height = int(flow[-1].argmax()), flow[-1, e.game.bar] * e.game.n_states
        return f"peak at {peak}, {height:.1f} times uniform at the bar", abs(peak - e.game.bar) <= 2 and height >= 2

    test = f"at the end, the peak is within 2 of state {e.game.bar} and the bar is twice as dense as uniform"
    return _for_each_method(e, "The crowd peaks at the bar", test, check)


def _course_at_bar(result: Result, flow: Array, outcome: int, bar: int) -> Array:
    """The share at the bar over time. Outcome 0 is that the bar stays open, and 1 that it closes last."""
    ends = np.flatnonzero(result.scenarios.time == result.scenarios.time[-1])
    return np.asarray(flow[result.scenarios.path_to(int(ends[outcome])), bar])


def anticipates_closing(e: Evidence) -> Finding:
    safe = e.results[NEVER_CLOSES].flow[_CLOSING_TIME, e.game.bar]

    def check(flow: Array) -> tuple[str, bool]:
        before, then = _course_at_bar(e.results[EXACT], flow, 0, e.game.bar)[[_CLOSING_TIME - 2, _CLOSING_TIME]]
        return f"{before:.4f}, then {then:.4f}", then < min(before, safe)

    test = f"share at the bar falls from time 13 to 15, to below the {safe:.4f} of a bar that never closes"
    return _for_each_method(e, "The crowd anticipates the closing", test, check)


def _after_closing_time(e: Evidence, claim: str, test: str, closes: bool) -> Finding:
    def check(flow: Array) -> tuple[str, bool]:
        then, end = _course_at_bar(e.results[EXACT], flow, 1 if closes else 0, e.game.bar)[[_CLOSING_TIME, -1]]
        return f"{then:.4f}, then {end:.4f}", end < then if closes else end > then

    return _for_each_method(e, claim, test, check)


def spreads_if_closed(e: Evidence) -> Finding:
    return _after_closing_time(
        e, "The crowd spreads out if the bar closes", "share at the bar falls from time 15 to 30", closes=True
    )


def returns_if_open(e: Evidence) -> Finding:
    return _after_closing_time(
        e, "The crowd comes back if the bar stays open", "share at the bar rises from time 15 to 30", closes=False
    )


def flatter(e: Evidence) -> Finding:
    other = e.results[ONE_CLOSING]
    bound = _course_at_bar(other, other.flow, 0, e.game.bar)[_CLOSING_TIME]

    def check(flow: Array) -> tuple[str, bool]:
        share = _course_at_bar(e.results[EXACT], flow, 0, e.game.bar)[_CLOSING_TIME]
        return f"{share:.4f}", share < bound

    test = f"share at the open bar at time 15 is below the {bound:.4f} of a bar with one closing time"
    return _for_each_method(e, "The crowd is flatter if the bar may close at any time", test, check)


def same_after_300_steps(e: Evidence) -> Finding:
    distance = float(total_variation(*e.long_run.values()))
    reason = "Discounting weighs the first steps, and 300 steps magnify small differences between the policies."
    title = "Both methods give one distribution after 300 steps"
    return Finding(title, "TV ≤ 0.05", f"TV {distance:.3f}", distance <= 0.05, reason)


def reaches_centre(e: Evidence) -> Finding:
    steps = np.abs(e.game.grid.coordinates() - e.game.map.goal).sum(axis=1)

    def check(flow: Array) -> tuple[str, bool]:
        start, middle, end = flow[[0, len(flow) // 2, -1]][:, steps <= 25].sum(axis=1)
        return f"{start:.1%} at the start, {middle:.1%} in the middle, {end:.1%} at the end", end > 0.5

    return _for_each_method(
        e, "The crowd reaches the centre", "over half of the crowd ends within 25 cells of the goal", check
    )


def _value_change_bounds(run: Result, method: str) -> Finding:
    ratio = run.exploitability[1:] / np.maximum(run.metrics["value_change"][1:], 1e-12)
    broken = np.count_nonzero(ratio > 1 + 1e-9)
    return Finding(
        f"A small change of the value function bounds exploitability ({method})",
        "exploitability ≤ sup-norm change of V in every round",
        f"broken in {broken} of {len(ratio)} rounds; largest ratio {ratio.max():.3g}",
        not broken,
        "The argument takes Vₖ for the value of πₖ against its own flow, but Vₖ was computed against the flow of the "
        "round before. Values can stand still while the policy is far from its best response.",
    )


def value_change_bounds(e: Evidence) -> Finding:
    return _value_change_bounds(e.results[EXACT], "fictitious play")


def value_change_bounds_fixed_point(e: Evidence) -> Finding:
    return _value_change_bounds(e.results[FIXED_POINT], "fixed-point iteration")
