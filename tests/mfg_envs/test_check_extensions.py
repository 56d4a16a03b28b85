"""`check_game` on masks, crowds of actions, stationary crowds and statistics."""

import itertools

import numpy as np
import pytest

import mfg_envs
from mfg_envs import InputError, check_game
from mfg_envs.finite.mdp import FrozenMDP, merge_difference
from mfg_envs.games import CustomGame

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::mfg_envs.GameWarning")
LEGAL = np.array([[True, True, False], [False, True, True]])
MIXING = np.full((2, 3, 2), 0.5)


def game(reward=lambda time, density: [0, 0], transition=MIXING, horizon=2, **options):
    return CustomGame([0.5, 0.5], horizon, reward, transition, 0.9, action_mask=LEGAL, **options)


@pytest.mark.parametrize("ignored", [np.nan, -np.inf, 50.0])
@pytest.mark.parametrize("crowd_actions", [False, True])
@pytest.mark.parametrize("sign", [-1, 1])
def test_monotonicity_is_judged_on_legal_actions(ignored, crowd_actions, sign):
    def reward(time, density):
        return np.where(LEGAL, sign * density.reshape(2, -1), ignored * (1 + density.reshape(2, -1)))

    findings = check_game(game(reward, crowd_actions=crowd_actions))
    assert ["not monotone" in each and "\n" not in each for each in findings] == [True] * (sign > 0)


@pytest.mark.parametrize("slope", [-1, 1])
def test_a_price_that_follows_the_mean_action(slope):
    amounts = np.arange(3)
    market = game(lambda time, joint: [-slope * (joint.sum(axis=0) @ amounts) * amounts], crowd_actions=True)
    assert len(check_game(market)) == (slope < 0)


def test_rules_that_edit_a_crowd_of_actions():
    def editing(answer):
        def rule(time, joint):
            if time == 1:
                joint[1, 2] += 1
            return answer

        return rule

    for name, answer in (("reward", [0, 0]), ("transition", MIXING)):
        with pytest.raises(InputError, match=f"{name} changes its input at node 1, state 1, action 2"):
            check_game(game(**{name: editing(answer)}, crowd_actions=True))
    with pytest.raises(InputError, match="statistics changes its input"):
        check_game(game(statistics=editing({}), crowd_actions=True))


def test_answers_that_vary():
    count = itertools.count()
    with pytest.raises(InputError, match="'calls' gives another answer"):
        check_game(game(statistics=lambda time, density: {"calls": next(count)}))
    with pytest.raises(InputError, match="other names"):
        check_game(game(statistics=lambda time, density: {f"{density[0]}": 1}))
    fickle = game()
    vars(fickle)["action_mask"] = lambda: np.arange(3) != next(count) % 3
    with pytest.raises(InputError, match="action_mask gives another answer"):
        check_game(fickle)
    assert check_game(game(statistics=lambda time, density: {"late": density[0] if time else np.nan})) == []


def test_a_stationary_crowd_that_remembers_its_start():
    staying, swapping = (np.repeat(moves[:, None], 3, axis=1) for moves in (np.eye(2), 1 - np.eye(2)))
    assert check_game(game(transition=swapping, horizon=None, stationary=True)) == []
    assert check_game(game(transition=staying, horizon=None)) == []
    (finding,) = check_game(game(transition=staying, horizon=None, stationary=True))
    assert "depends on initial" in finding


def test_merged_paths_with_a_crowd_of_actions():
    class Pushed(mfg_envs.Game):
        def __init__(self):
            graph = mfg_envs.ScenarioGraph.grow(1, 0, lambda time, summary: [(0.25, 0, 0), (0.75, 1, 0)])
            super().__init__([0.5, 0.5], 3, graph, crowd_actions=True)

        def action_mask(self):
            return LEGAL

        def reward(self, nodes, flow):
            return -flow

        def transition(self, node, shock, density):
            return np.broadcast_to(np.eye(2)[shock], (2, 3, 2))

    policy = mfg_envs.uniform_policy(Pushed())
    assert merge_difference(FrozenMDP.at_own_flow(Pushed(), policy), policy) == (pytest.approx(0.75), 1)
    (finding,) = check_game(Pushed())
    assert "0.75 in total variation" in finding
