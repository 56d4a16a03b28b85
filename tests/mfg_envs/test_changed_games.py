"""A game is a value: an assignment is refused, and `replace` makes another game that runs store."""

import copy
import inspect
import json
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from continuous_games import Drift, constant
from helpers import CONTINUOUS_IDS, IDS, game_of

from mfg_agents import FictitiousPlay, resume_run
from mfg_envs import (
    Game,
    InputError,
    ScenarioGraph,
    exploitability,
    make_game,
    population_flow,
    register_game,
    score_policy,
    uniform_policy,
)
from mfg_envs.games import SIS, BeachBar, CustomGame, Execution, Routing, from_gymnasium, registry
from mfg_envs.games.registry import origin_of


def score(game):
    return exploitability(game, uniform_policy(game))


@dataclass
class Leak(Game):
    chance: float = 0.1

    def __post_init__(self):
        self.table = [[[1 - self.chance, self.chance]], [[0, 1]]]
        super().__init__([1, 0], 1, ScenarioGraph.chain(2))

    def reward(self, nodes, flow):
        return -flow

    def transition(self, node, shock, density):
        return self.table


def last_crowd(game):
    return population_flow(game, uniform_policy(game))[-1]


@pytest.mark.parametrize("id", [*IDS, *CONTINUOUS_IDS])
def test_no_public_attribute_can_be_assigned(id):
    game = game_of(id)
    for name in {*game.arguments(), "discount", "initial", "reward", "note"}:
        with pytest.raises(InputError, match=rf"game\.replace\({name}=\.\.\.\)"):
            setattr(game, name, 0.5)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda game: pickle.loads(pickle.dumps(game))])
def test_a_table_is_built_again_from_a_replaced_argument(duplicate):
    game = duplicate(Leak())
    assert last_crowd(game) == pytest.approx([0.81, 0.19])
    with pytest.raises(InputError, match="replace"):
        game.chance = 0.9
    assert last_crowd(game.replace(chance=0.9)) == pytest.approx([0.01, 0.99])
    assert last_crowd(game) == pytest.approx([0.81, 0.19])


def test_a_discount_that_is_no_argument_is_played():
    game = Leak(0.0)
    assert game.node_weight.tolist() == [1, 1, 1]
    assert game.replace(discount=0.5).node_weight.tolist() == [1, 0.5, 0.25]
    assert game.replace(discount=0.5).replace(chance=1.0).node_weight.tolist() == [1, 0.5, 0.25]


def test_a_start_and_tolls_carry_over():
    tolls = [[[1.0, 0.0]]]
    changed = SIS(3).with_initial([0.9, 0.1]).with_tolls(tolls).replace(infection=0.5).with_tolls(tolls)
    assert score(changed) == score(SIS(3, 0.1, 0.5).with_tolls([[[2.0, 0.0]]])) != score(SIS(3, 0.1, 0.5))


@pytest.mark.parametrize(
    ("name", "value"), [("discount", 1), ("discount", -0.1), ("initial", [0.5, 0.5]), ("n_states", 0), ("shape", 2)]
)
def test_a_bad_replacement_is_refused(name, value):
    with pytest.raises(InputError, match=name):
        BeachBar(5, None, discount=0.5).replace(**{name: value})


def test_arguments_without_names_are_not_lost():
    class Mine(BeachBar):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)

    assert Mine(n_states=5).replace(horizon=2).shape == (3, 5, 3)
    with pytest.raises(InputError, match="without names"):
        Mine(5).replace(horizon=2)


def test_help_shows_the_constructor():
    assert list(inspect.signature(Leak).parameters) == ["chance"]


def test_a_run_resumes_the_replaced_game(tmp_path):
    game = make_game("SIS-v0", horizon=8).replace(infection=0.99, discount=0.5, initial=[0.9, 0.1])
    FictitiousPlay(game).run(2, out=tmp_path)
    expected = FictitiousPlay(SIS(8, 0.1, 0.99).replace(discount=0.5)).run(4)
    np.testing.assert_allclose(resume_run(tmp_path, 4).exploitability, expected.exploitability)


def test_a_run_that_stored_assignments_resumes_on_the_replaced_game(tmp_path):
    game = make_game("SIS-v0", horizon=3).replace(discount=0.5)
    FictitiousPlay(game).run(2, out=tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    assigned = {"discount": config["game"].pop("discount")}
    config["game"] |= {"name": "mfg_envs.games.sis:SIS", "own_code": True, "assigned": assigned}
    (tmp_path / "config.json").write_text(json.dumps(config | {"format_version": 1}))
    for rounds, named in ((3, "mfg_envs.games.sis:SIS"), (4, game)):
        resumed = resume_run(tmp_path, rounds, game=named)
        np.testing.assert_array_equal(resumed.exploitability, FictitiousPlay(game).run(rounds).exploitability)


def test_a_game_keeps_its_id(monkeypatch):
    monkeypatch.setattr(registry, "_ENTRIES", dict(registry._ENTRIES))
    register_game("Leak-v0", lambda percent=10: Leak(percent / 100))
    game = make_game("Leak-v0").replace(percent=90)
    assert origin_of(game) == ("Leak-v0", {"percent": 90})
    assert last_crowd(game) == pytest.approx([0.01, 0.99])
    assert origin_of(make_game("BeachBarClosing-v0").replace(n_states=4))[0] == "BeachBarClosing-v0"


@pytest.mark.parametrize("id", ["FrozenLake-v1", "CartPole-v1"])
def test_a_gymnasium_game_takes_the_arguments_of_from_gymnasium(id):
    game = from_gymnasium(id, 3).replace(horizon=2, discount=0.5)
    assert (game.horizon, game.discount) == (2, 0.5)
    assert origin_of(game) == origin_of(from_gymnasium(id, 2, discount=0.5))
    with pytest.raises(InputError, match="replace"):
        game.discount = 1


def test_a_continuous_game_with_another_discount_loses_its_closed_form():
    game = Execution(horizon=3)
    assert game.replace(risk=0.3).exact_response([0.0] * 4) is not None
    discounted = game.replace(discount=0.5)
    assert not score_policy(discounted, constant(game, 0.0), 50, 2).is_exact
    with pytest.raises(InputError, match="discount of 1"):
        discounted.closed_form_policy()
    assert Drift().replace(discount=0.5).arguments()["discount"] == 0.5


def test_routes_are_found_again_for_other_trips_and_refuse_another_start():
    links = ["1 2 10 1 1 1 1", "1 3 10 1 2 0 1", "3 2 10 1 0.5 0 1", "4 2 10 1 1 0 1"]
    game = Routing(links, ["Origin 1 2 : 5;", "Origin 4 2 : 45;"])
    assert game.replace(trips=["Origin 1 2 : 45;"]).route_nodes == (((1, 2), (1, 3, 2)),)
    with pytest.raises(InputError, match="trips="):
        game.with_initial([0.9, 0.1])
    assert game.replace(routes=2, initial=[0.9, 0.1]).initial.tolist() == [0.9, 0.1]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda game: pickle.loads(pickle.dumps(game))])
def test_a_game_of_lambdas_can_be_copied_with_its_tolls(duplicate):
    game = CustomGame([0.25, 0.75], 0, lambda _, density: -density, np.full((2, 1, 2), 0.5))
    twin = duplicate(game.with_tolls([[1, 2]]))
    assert twin.reward(np.array([0]), game.initial[None]).ravel().tolist() == [-1.25, -2.75]
