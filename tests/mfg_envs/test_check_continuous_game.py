"""What `check_game` and the environments say of a faulty continuous game."""

import numpy as np
import pytest
from continuous_games import Drift, constant
from helpers import CONTINUOUS_IDS, game_of

from mfg_envs import GameWarning, InputError, check_game, make_env, parallel_env
from mfg_envs.continuous.scores import sample_flow, score_policy
from mfg_envs.continuous_game import ExactResponse
from mfg_envs.games import Execution

OUTSIDE = np.random.default_rng(0)
BUFFER = np.zeros((10_000, 1))


def drift_with(name, rule):
    return type("Faulty", (Drift,), {name: staticmethod(rule)})()


def into_buffer(node, shock, states, *_):
    return np.add(states, 0.1, out=BUFFER[: len(states)])


def by_action(node, shock, states, actions, crowd, rng):
    moved = states.copy()
    moved[actions == 0] += rng.normal(size=((actions == 0).sum(), 1))
    return moved


SEEN_IN_PLAY = [
    ("sample_initial", lambda count, rng: np.zeros(count), "sample_initial must have shape"),
    ("sample_initial", lambda count, rng: np.full((count, 1), 21), "outside"),
    ("step", lambda node, shock, states, *_: states[:, 0], "step at node 0 must have shape"),
    ("step", lambda node, shock, states, *_: states * (np.nan if node == 2 else 1), "node 2 must be finite; got NaN"),
    ("step", lambda node, shock, states, *_: states + 15, r"node 1 must lie within.*\[-20, 20\]"),
    ("step", lambda node, shock, states, *_: np.add(states, 1, out=states), "step changes its input"),
    ("summarise", lambda node, states, actions: states.sort(axis=0), "summarise changes its input"),
    ("reward", lambda node, states, *_: states, "reward must have shape"),
    ("reward", lambda node, states, *_: states[:, 0] - np.inf, "reward must be finite"),
    ("reward", lambda node, states, actions, crowd: actions.fill(0), "reward changes its input"),
]
SEEN_BY_THE_CHECKER = [
    ("sample_initial", lambda count, rng: OUTSIDE.random((count, 1)), "sample_initial.*from rng"),
    ("step", lambda node, shock, states, *_: states + OUTSIDE.random(states.shape), "step.*from rng"),
    ("step", lambda node, shock, states, *_: states - states.mean(), "step.*batch"),
    (
        "step",
        lambda node, shock, states, actions, *_: states + np.where(states > 2.5, 30, actions[:, None] / 1.1),
        "outside",
    ),
    ("step", into_buffer, "overwrites"),
    ("reward", lambda node, states, *_: OUTSIDE.random(len(states)), "reward.*not be random"),
    ("reward", lambda node, states, *_: states[:, 0] - states.mean(), "reward.*batch"),
    ("summarise", lambda *_: OUTSIDE.random(), "summarise.*not be random"),
    ("statistics", lambda *_: {"luck": OUTSIDE.random()}, "statistics.*not be random"),
    ("statistics", lambda node, states, actions: {"all": states}, "one number"),
    ("exact_response", lambda crowds: 3, "must return an ExactResponse"),
    ("exact_response", lambda crowds: ExactResponse(lambda node, states: states), "exact response's actions"),
]


@pytest.mark.parametrize("game", [*map(game_of, CONTINUOUS_IDS), Drift(wind=1.0), drift_with("step", by_action)])
def test_sound_games_pass(game):
    assert check_game(game) == []


@pytest.mark.parametrize(("name", "rule", "message"), SEEN_IN_PLAY + SEEN_BY_THE_CHECKER)
def test_the_checker_names_the_fault(name, rule, message):
    with pytest.raises(InputError, match=message):
        check_game(drift_with(name, rule))


@pytest.mark.parametrize(("name", "rule", "message"), SEEN_IN_PLAY)
def test_playing_names_the_fault(name, rule, message):
    def play():
        env = make_env(drift_with(name, rule))
        env.reset()
        env.step(1)

    with pytest.raises(InputError, match=message):
        play()


def test_a_wrong_regret_is_reported():
    class Reversed(Execution):
        def exact_response(self, crowds):
            act, regret = super().exact_response(crowds)
            return ExactResponse(act, lambda *arguments: -regret(*arguments))

    with pytest.warns(GameWarning, match="regret"):
        assert len(check_game(Reversed())) == 1


def test_too_many_particles_are_refused():
    game = Drift()
    for tool in (sample_flow, score_policy):
        with pytest.raises(InputError, match="too many particles"):
            tool(game, constant(game, 1), 10**9)
    with pytest.raises(InputError, match=r"n_players.*limit"):
        parallel_env(game, 10**9)
