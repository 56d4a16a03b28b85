import numpy as np
import pytest
from helpers import WindyRing

from mfg_envs import Game, GameWarning, ScenarioGraph, check_game, exploitability, uniform_policy
from mfg_envs.games import CustomGame

STAY = np.repeat(np.eye(3)[:, None], 2, axis=1)
BUFFER = np.zeros((3, 3))


def game_with(reward=lambda nodes, flow: -flow, transition=lambda node, density: STAY, **options):
    class Faulty(Game):
        def reward(self, nodes, flow):
            return reward(nodes, flow)

        def transition(self, node, shock, density):
            return transition(node, density)

    return Faulty([0.2, 0.3, 0.5], 2, ScenarioGraph.chain(2), **options)


def leaky(node, density):
    odds = STAY.copy()
    odds[2, 1, 2] -= 0.1 * node
    return odds


def reads_the_crowd(node, density):
    return np.broadcast_to(density, STAY.shape)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize(
    ("game", "message"),
    [
        (game_with(lambda nodes, flow: flow[:, :2]), r"reward must have shape .* got shape \(3, 2\)"),
        (game_with(lambda nodes, flow: flow * np.where(nodes == 2, np.nan, 1)[:, None]), "NaN at node 2, state 0"),
        (game_with(lambda nodes, flow: -np.log(flow)), "inf at node 0.*log_density"),
        (game_with(lambda nodes, flow: np.negative(flow, out=flow)), "reward changes its input at node 0, state 0"),
        (game_with(lambda nodes, flow: flow + np.arange(len(flow))[:, None]), "differs between a batch"),
        (game_with(lambda nodes, flow: np.negative(flow, out=BUFFER)), "overwrites"),
        (game_with(transition=leaky), "from node 1: .* sum of 0.9 at state 2, action 1"),
        (game_with(transition=lambda node, density: STAY[:, :1]), r"must cover .*\(3, 2\); got \(3, 1\)"),
        (game_with(transition=reads_the_crowd), "crowd_in_transitions=True"),
        (game_with(transition=lambda node, density: (density.fill(0), STAY)[1]), "transition changes its input"),
        (game_with(transition=lambda node, density: STAY[::-1], populations=["a", "b", "c"]), "leaves its population"),
    ],
)
def test_faults_are_located(game, message):
    with pytest.raises(ValueError, match=message):
        check_game(game)


def test_an_undeclared_crowd_is_caught_without_the_checker_too():
    game = game_with(transition=reads_the_crowd)
    with pytest.raises(ValueError, match="crowd_in_transitions=True"):
        exploitability(game, uniform_policy(game))


def test_a_sound_game_passes_in_silence():
    assert check_game(game_with()) == []


@pytest.mark.parametrize("reward", [lambda time, density: density, lambda time, density: -np.outer(density, [1, 2])])
def test_a_game_that_is_not_monotone_warns(reward):
    with pytest.warns(GameWarning, match="not monotone"):
        check_game(CustomGame([1, 0, 0], 2, reward, STAY))


def test_merged_paths_with_different_crowds_warn():
    assert check_game(WindyRing(sticky=False)) == []
    with pytest.warns(GameWarning, match=r"merge at node \d+ .* different crowds"):
        check_game(WindyRing(sticky=False, merge=True))
