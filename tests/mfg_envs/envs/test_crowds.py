import numpy as np
import pytest
from helpers import WindyRing, striped

import mfg_envs
from mfg_agents.evaluation.finite_crowds import play_with_players
from mfg_envs.games import CustomGame


@pytest.mark.parametrize(("players", "expected"), [(2, -0.75), (10, -0.55), (100, -0.505)])
def test_a_player_is_part_of_the_crowd(players, expected):
    env = mfg_envs.parallel_env(CustomGame([0.5, 0.5], 0, lambda t, density: -density, np.eye(2)[:, None]), players)
    means = []
    for seed in range(1500):
        env.reset(seed=seed)
        means.append(np.mean(list(env.step(dict.fromkeys(env.agents, 0))[1].values())))
    assert np.mean(means) == pytest.approx(expected, abs=4 * np.std(means) / np.sqrt(len(means)))


def test_one_shock_hits_all_players():
    env, pushes = mfg_envs.parallel_env(WindyRing(), 20), []
    for seed in range(300):
        before = np.array(list(env.reset(seed=seed)[0].values()))
        after = np.array(list(env.step(dict.fromkeys(env.agents, 0))[0].values()))
        (node,), (push,) = set(after[:, 0]), set((after - before)[:, 1] % 7)
        assert (node, push) in ((1, 6), (2, 1))
        np.testing.assert_array_equal(env.state(), np.bincount(after[:, 1], minlength=7) / 20)
        pushes.append(push == 1)
    assert np.mean(pushes) == pytest.approx(0.2, abs=0.08)


def test_large_crowds_approach_the_limit():
    game = WindyRing()
    policy = striped(game)
    limit = mfg_envs.expected_return(game, policy, mfg_envs.population_flow(game, policy))
    (few, far), (many, near) = (play_with_players(game, policy, size, seed=0) for size in (10, 1000))
    assert abs(many - limit) < 2 * many.margin < abs(few - limit)
    assert far / near == pytest.approx(10, rel=0.3)


@pytest.mark.parametrize(("actions", "message"), [({}, "player_0"), ({"player_0": 0, "nobody": 0}, "nobody")])
def test_every_player_acts_and_nobody_else(actions, message):
    env = mfg_envs.parallel_env(WindyRing(), 1)
    env.reset()
    with pytest.raises(ValueError, match=message):
        env.step(actions)
