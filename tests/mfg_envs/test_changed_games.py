"""An assignment to a game takes full effect and is stored, or is refused."""

import copy
import pickle

import numpy as np
import pytest
from helpers import IDS

from mfg_agents import FictitiousPlay, resume_run
from mfg_envs import InputError, exploitability, make_game, population_flow, uniform_policy
from mfg_envs.games import SIS, BeachBar, CustomGame
from mfg_envs.games.registry import origin_of


def score(game):
    return exploitability(game, uniform_policy(game))


@pytest.mark.parametrize("id", IDS)
def test_each_argument_takes_full_effect_or_is_refused(id):
    small = {"horizon": 2} if id.startswith(("Maze", "Linear")) else {}
    original = make_game(id, **small)
    before = score(original)
    for name, value in original.arguments().items():
        game, new = copy.copy(original), value / 2 + 0.01 if isinstance(value, float) else 7
        try:
            setattr(game, name, new)
        except InputError as error:
            refusal = str(error)
        else:
            assert score(game) == score(make_game(id, **small, **{name: new})) != before, name
            assert origin_of(game) == (id, {**original.arguments(), name: new})
            continue
        assert f"{type(game).__name__}({name}=...)" in refusal
        assert origin_of(game) == origin_of(original)


@pytest.mark.parametrize(
    ("name", "value"),
    [("discount", 1), ("discount", -0.1), ("initial", [0.5, 0.5]), ("n_states", 3), ("log_aversion", 2)],
)
def test_a_bad_value_is_refused_and_changes_nothing(name, value):
    game = BeachBar(5, None, discount=0.5)
    with pytest.raises(InputError, match=name):
        setattr(game, name, value)
    assert score(game) == score(BeachBar(5, None, discount=0.5))


def test_a_run_resumes_the_changed_game(tmp_path):
    game = make_game("SIS-v0", horizon=8)
    game.infection = 0.99
    FictitiousPlay(game).run(2, out=tmp_path)
    expected = FictitiousPlay(SIS(8, infection=0.99)).run(4)
    np.testing.assert_array_equal(resume_run(tmp_path, 4).exploitability, expected.exploitability)


def test_a_change_that_is_no_argument_needs_the_game_to_resume(tmp_path):
    game = make_game("BeachBar-v0", n_states=3)
    game.initial = [1, 0, 0]
    assert population_flow(game, uniform_policy(game))[0].tolist() == [1, 0, 0]
    assert origin_of(pickle.loads(pickle.dumps(game))) is None
    FictitiousPlay(game).run(2, out=tmp_path)
    with pytest.raises(InputError):
        resume_run(tmp_path, 4)
    np.testing.assert_array_equal(resume_run(tmp_path, 4, game=game).flow, FictitiousPlay(game).run(4).flow)


def test_a_subclass_keeps_its_own_attributes():
    class Scaled(BeachBar):
        def __init__(self, noise=1.0):
            self.horizon = "not yet"
            super().__init__(5, 3)
            self.noise, self.bar = noise, "mine"

        def reward(self, nodes, flow):
            return self.noise * super().reward(nodes, flow)

    game = Scaled()
    game.noise, game.bar = 2.0, "still mine"
    assert score(game) == pytest.approx(2 * score(Scaled()))
    assert game.arguments() == {"noise": 2.0}
    with pytest.raises(InputError, match="horizon"):
        game.horizon = 9


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda game: pickle.loads(pickle.dumps(game))])
def test_a_game_of_lambdas_can_be_copied_with_its_tolls(duplicate):
    game = CustomGame([0.25, 0.75], 0, lambda _, density: -density, np.full((2, 1, 2), 0.5))
    twin = duplicate(game.with_tolls([[1, 2]]))
    assert twin.reward(np.array([0]), game.initial[None]).ravel().tolist() == [-1.25, -2.75]
