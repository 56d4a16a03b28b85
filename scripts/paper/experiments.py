"""The paper's experiments: their runs, and the claims that each one tests."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from mfg_agents.recipes.recipe import Recipe
from mfg_agents.responders.q_learning.agent import PRINTED_SETTINGS
from mfg_scripts.paper import claims
from mfg_scripts.paper.claims import (
    AS_PRINTED,
    EXACT,
    FIXED_POINT,
    MODEL_FREE,
    NEVER_CLOSES,
    ONE_CLOSING,
    Evidence,
    Finding,
)

_EXACT_ROUNDS, _LEARNING_ROUNDS = 1000, 200
_QUICK_ROUNDS, _QUICK_STEPS = 3, 50_000
# As in the paper, one rate serves a whole round and every episode explores.
_LEARNER = {"visit_decay": 0.0, "greedy_episodes": 0.0}


class Experiment(NamedTuple):
    """`runs` holds the recipes by label, `curves` the labels to plot, and `claims` the tests in `claims.py`."""

    title: str
    runs: dict[str, Recipe]
    claims: tuple[Callable[[Evidence], Finding], ...]
    curves: tuple[str, ...] = (EXACT, MODEL_FREE)
    #: The outcomes of the common noise to draw; by default a few.
    paths: tuple[str, ...] = ()


def _exact(game: str) -> Recipe:
    return Recipe(game, agent="exact", iterations=_EXACT_ROUNDS)


def _learning(game: str, rounds: int = _LEARNING_ROUNDS, agent_args: Mapping[str, object] = _LEARNER) -> Recipe:
    return Recipe(game, agent="q-learning", iterations=rounds, agent_args=dict(agent_args))


def _both(game: str, rounds: int = _LEARNING_ROUNDS) -> dict[str, Recipe]:
    return {EXACT: _exact(game), MODEL_FREE: _learning(game, rounds)}


_RATES = (claims.exact_rate, claims.model_free_falls, claims.model_free_is_slower, claims.same_flow)

# The longest come first, so that the workers end together.
EXPERIMENTS = {
    "lq-common-noise": Experiment(
        "Linear-quadratic game with common noise",
        _both("LinearQuadraticCommonNoise-v0", rounds=100),
        (*_RATES, claims.bells_merge, claims.near_closed_form, claims.mean_follows_shocks),
    ),
    "lq": Experiment(
        "Linear-quadratic game", _both("LinearQuadratic-v0"), (*_RATES, claims.bells_merge, claims.near_closed_form)
    ),
    "maze": Experiment("Maze", {EXACT: _exact("Maze-v0")}, (claims.exact_rate, claims.reaches_centre), (EXACT,)),
    "beach-bar": Experiment(
        "Beach bar",
        {
            **_both("BeachBar-v0"),
            AS_PRINTED: _learning("BeachBar-v0", agent_args=PRINTED_SETTINGS),
            FIXED_POINT: replace(_exact("BeachBar-v0"), solver_args={"step_size": 1}),
        },
        (
            *_RATES,
            claims.printed_q_learning_converges,
            claims.peak_at_bar,
            claims.value_change_bounds,
            claims.value_change_bounds_fixed_point,
        ),
        (EXACT, MODEL_FREE, AS_PRINTED),
    ),
    "closing": Experiment(
        "Beach bar that may close at time 15",
        {**_both("BeachBarClosing-v0"), NEVER_CLOSES: replace(_exact("BeachBar-v0"), game_args={"horizon": 30})},
        (*_RATES, claims.anticipates_closing, claims.spreads_if_closed, claims.returns_if_open),
    ),
    "random-closing": Experiment(
        "Beach bar that may close at any time up to 15",
        {**_both("BeachBarRandomClosing-v0"), ONE_CLOSING: _exact("BeachBarClosing-v0")},
        (*_RATES, claims.flatter),
        paths=("open", "closed at 15"),
    ),
    # Both methods get the same rounds here: the distribution after 300 steps still moves with the round.
    "discounted": Experiment(
        "Discounted beach bar", _both("BeachBarDiscounted-v0", _EXACT_ROUNDS), (*_RATES, claims.same_after_300_steps)
    ),
}


def shortened(recipe: Recipe) -> Recipe:
    """The same run, cut down to a test of the machinery."""
    steps = {"steps": _QUICK_STEPS} if recipe.agent == "q-learning" else {}
    return replace(recipe, iterations=_QUICK_ROUNDS, agent_args={**recipe.agent_args, **steps})
