"""What Gymnasium does with an id or a spec works for every kind of game."""

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import mfg_envs
from mfg_envs.games import BeachBar

IDS = pytest.mark.parametrize("id", ["Charging-v0", "Execution-v0"])


def other_flow(game):
    if not isinstance(game, mfg_envs.Game):
        return mfg_envs.sample_flow(game, lambda rows: -rows[:, 1:], particles=10)
    return mfg_envs.population_flow(game, np.broadcast_to([1.0, 0, 0], game.shape))


@IDS
def test_gymnasium_collects_frames(id):
    env = gymnasium.make(f"mfg/{id}", horizon=2, render_mode="rgb_array_list")
    env.reset(seed=0)
    env.step(env.action_space.sample())
    assert [frame.shape[2] for frame in env.render()] == [3, 3]


@IDS
@pytest.mark.filterwarnings("ignore:.*HumanRendering")
def test_gymnasium_adds_its_window(id):
    assert isinstance(gymnasium.make(f"mfg/{id}", horizon=2, render_mode="human"), gymnasium.wrappers.HumanRendering)


@IDS
@pytest.mark.parametrize("way", ["make_env", "make", "make_vec"])
def test_a_spec_in_json_makes_the_same_game_and_flow(id, way):
    game = mfg_envs.make_game(id, horizon=2)
    flow = other_flow(game)
    make = gymnasium.make_vec if way == "make_vec" else gymnasium.make
    env = mfg_envs.make_env(game, flow) if way == "make_env" else make(f"mfg/{id}", horizon=2, flow=flow)
    again = make(EnvSpec.from_json(env.spec.to_json())).unwrapped
    assert again.game.horizon == 2
    for part, expected in zip(again.flow, flow, strict=True):
        np.testing.assert_allclose(part, expected)


def test_a_spec_in_json_needs_a_game_with_an_id():
    class Mine(BeachBar):
        pass

    assert EnvSpec.from_json(mfg_envs.make_env(BeachBar(5, 2)).spec.to_json()).kwargs["game"] == "BeachBar-v0"
    with pytest.raises(mfg_envs.InputError, match="register_game"):
        mfg_envs.make_env(Mine(5, 2)).spec.to_json()


def test_a_spec_in_json_never_drops_a_start_or_tolls():
    game = mfg_envs.make_game("BeachBar-v0", n_states=5, horizon=2)
    for other in (game.with_initial(np.eye(5)[0]), game.with_tolls(np.ones((3, 5)))):
        with pytest.raises(mfg_envs.InputError, match="cannot hold tolls, or a start"):
            mfg_envs.make_env(other).spec.to_json()
