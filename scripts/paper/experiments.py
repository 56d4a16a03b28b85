"""The paper's experiments as data, and the evidence that their finished runs give to claims and figures."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfg_agents import Result
from mfg_agents.recipes.recipe import Recipe, stored_game
from mfg_agents.responders.q_learning.agent import PRINTED_SETTINGS
from mfg_envs import population_flow
from mfg_envs.arrays import Array, Flow
from mfg_envs.finite.tables import fixed_dynamics

EXACT, MODEL_FREE = "model-based", "model-free"
AS_PRINTED, FIXED_POINT = "Q-learning as printed", "fixed point"
NEVER_CLOSES, ONE_CLOSING = "never closes", "one closing time"
_EXACT_ROUNDS, _LEARNING_ROUNDS = 1000, 200
_QUICK_ROUNDS, _QUICK_STEPS = 3, 50_000
# As in the paper, one rate serves a whole round and every episode explores.
_LEARNER = {"visit_decay": 0.0, "greedy_episodes": 0.0}


class Experiment(NamedTuple):
    """`runs` holds the recipes by label, `curves` the labels to plot, and `claims` the tests in `claims.py`."""

    title: str
    runs: dict[str, Recipe]
    claims: tuple[str, ...]
    curves: tuple[str, ...] = (EXACT, MODEL_FREE)
    #: The outcomes of the common noise to draw; by default a few.
    paths: tuple[str, ...] = ()


def _exact(game: str) -> Recipe:
    return Recipe(game, agent="exact", iterations=_EXACT_ROUNDS)


def _learning(game: str, rounds: int = _LEARNING_ROUNDS, agent_args: Mapping[str, object] = _LEARNER) -> Recipe:
    return Recipe(game, agent="q-learning", iterations=rounds, agent_args=dict(agent_args))


def _both(game: str, rounds: int = _LEARNING_ROUNDS) -> dict[str, Recipe]:
    return {EXACT: _exact(game), MODEL_FREE: _learning(game, rounds)}


_RATES = ("exact_rate", "model_free_falls", "model_free_is_slower", "same_flow")

# The longest come first, so that the workers end together.
EXPERIMENTS = {
    "lq-common-noise": Experiment(
        "Linear-quadratic game with common noise",
        _both("LinearQuadraticCommonNoise-v0", rounds=100),
        (*_RATES, "bells_merge", "near_closed_form", "mean_follows_shocks"),
    ),
    "lq": Experiment(
        "Linear-quadratic game", _both("LinearQuadratic-v0"), (*_RATES, "bells_merge", "near_closed_form")
    ),
    "maze": Experiment("Maze", {EXACT: _exact("Maze-v0")}, ("exact_rate", "reaches_centre"), (EXACT,)),
    "beach-bar": Experiment(
        "Beach bar",
        {
            **_both("BeachBar-v0"),
            AS_PRINTED: _learning("BeachBar-v0", agent_args=PRINTED_SETTINGS),
            FIXED_POINT: replace(_exact("BeachBar-v0"), solver_args={"step_size": 1}),
        },
        (
            *_RATES,
            "printed_q_learning_converges",
            "peak_at_bar",
            "value_change_bounds",
            "value_change_bounds_fixed_point",
        ),
        (EXACT, MODEL_FREE, AS_PRINTED),
    ),
    "closing": Experiment(
        "Beach bar that may close at time 15",
        {**_both("BeachBarClosing-v0"), NEVER_CLOSES: replace(_exact("BeachBar-v0"), game_args={"horizon": 30})},
        (*_RATES, "anticipates_closing", "spreads_if_closed", "returns_if_open"),
    ),
    "random-closing": Experiment(
        "Beach bar that may close at any time up to 15",
        {**_both("BeachBarRandomClosing-v0"), ONE_CLOSING: _exact("BeachBarClosing-v0")},
        (*_RATES, "flatter"),
        paths=("open", "closed at 15"),
    ),
    # Both methods get the same rounds here: the distribution after 300 steps still moves with the round.
    "discounted": Experiment(
        "Discounted beach bar", _both("BeachBarDiscounted-v0", _EXACT_ROUNDS), (*_RATES, "same_after_300_steps")
    ),
}


def shortened(recipe: Recipe) -> Recipe:
    """The same run, cut down to a test of the machinery."""
    steps = {"steps": _QUICK_STEPS} if recipe.agent == "q-learning" else {}
    return replace(recipe, iterations=_QUICK_ROUNDS, agent_args={**recipe.agent_args, **steps})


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
