"""An extension in a wrong form is refused, and a stationary crowd is found where it settles slowly."""

import numpy as np
import pytest

from mfg_agents import FictitiousPlay
from mfg_envs import Game, GameWarning, InputError, ScenarioGraph, population_flow
from mfg_envs.games import CustomGame


class Plain(Game):
    def __init__(self):
        super().__init__([1, 0], 2, ScenarioGraph.chain(None), 0.5)

    def reward(self, nodes, flow):
        return -flow

    def transition(self, node, shock, density):
        return [np.eye(2)] * 2


@pytest.mark.parametrize(
    ("name", "member"),
    [
        ("action_mask", np.array([True, False])),
        ("action_mask", lambda self, node: [True, False]),
        ("statistics", {}),
        ("caveats", lambda self, flow: []),
        ("guess_equilibrium", [[[1, 0], [1, 0]]]),
        ("action_names", [1, 2, 3]),
        ("stationary", True),
        ("horizon", 5),
        ("initial", [0, 1]),
        ("n_actions", 3),
        ("crowd_actions", True),
        ("crowd_in_transitions", True),
        ("populations", ("a", "b")),
    ],
)
def test_a_rule_that_cannot_take_effect_is_refused(name, member):
    with pytest.raises(InputError, match=name):
        type("Mine", (Plain,), {name: member})()


def assigning(name, value):
    class Mine(Plain):
        def __init__(self):
            super().__init__()
            setattr(self, name, value)

    return Mine()


@pytest.mark.parametrize(
    ("name", "value"), [("action_mask", np.array([True, False])), ("horizon", 3), ("n_actions", 3), ("discount", 1)]
)
def test_a_constructors_assignment_that_cannot_take_effect_is_refused(name, value):
    with pytest.raises(InputError, match=name.removeprefix("n_")):
        assigning(name, value)


def test_a_constructors_assignment_takes_effect():
    assert population_flow(assigning("crowd_actions", True), np.full((1, 2, 2), 0.5)).shape == (1, 2, 2)


def test_an_override_may_name_its_arguments_freely():
    class Mine(Plain):
        def caveats(self, mu, pi):
            return [f"{mu[0, 0]:.0%} are first"]

        def statistics(self, n, mu):
            return {"first": mu[:, 0]}

    with pytest.warns(GameWarning, match="50% are first"):
        assert FictitiousPlay(Mine().with_initial([0.5, 0.5])).run(1).statistics["first"] == pytest.approx([0.5])


@pytest.mark.parametrize("contagion", [0.29, 0.29999, 0.3, 0.30001, 0.301, 0.9])
def test_an_epidemic_settles_near_its_threshold(contagion):
    def transition(time, density):
        risk = contagion * density[1]
        return [[[1 - risk, risk]], [[0.3, 0.7]]]

    game = CustomGame([0.9, 0.1], None, lambda time, density: [0, -1], transition, 0.9, stationary=True)
    infected = population_flow(game, np.ones((1, 2, 1)))[0, 1]
    assert infected == pytest.approx(max(1 - 0.3 / contagion, 0), abs=1e-6)


def sir(infected, speed=1.0):
    def transition(time, density):
        risk, recovery = speed * 0.6 * density[1], speed * 0.3
        return [[[1 - risk, risk, 0]], [[0, 1 - recovery, recovery]], [[0, 0, 1]]]

    start = [1 - infected, infected, 0]
    return CustomGame(start, None, lambda time, density: [0, -1, 0], transition, 0.9, stationary=True)


@pytest.mark.parametrize("infected", [0.01, 1e-15, 0])
def test_an_epidemic_that_burns_out_ends_where_its_dynamics_do(infected):
    susceptible, ill = 1 - infected, infected
    for _ in range(1000):
        susceptible, ill = susceptible * (1 - 0.6 * ill), ill * (0.7 + 0.6 * susceptible)
    flow = population_flow(sir(infected), np.ones((1, 3, 1)))[0]
    assert flow == pytest.approx([susceptible, 0, 1 - susceptible], abs=1e-9)
    assert infected != 0.01 or flow == pytest.approx([0.182, 0, 0.818], abs=1e-3)


def test_an_epidemic_too_slow_to_follow_is_refused(monkeypatch):
    monkeypatch.setattr("mfg_envs.finite.mdp._FIXED_POINT_STEPS", 200)
    with pytest.raises(ValueError, match="Take longer steps of time"):
        population_flow(sir(0.01, speed=0.01), np.ones((1, 3, 1)))
