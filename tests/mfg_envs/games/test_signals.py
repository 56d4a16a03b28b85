"""Games whose players see only signals."""

import csv
import itertools
from pathlib import Path

import numpy as np
import pytest
from helpers import WindyRing, assert_same_numbers, game_of, striped
from hypothesis import given
from hypothesis import strategies as st

import mfg_agents
import mfg_envs
from mfg_agents import FictitiousPlay, SB3Agent, load_run, resume_run, solve
from mfg_envs import InputError, expected_return, exploitability, population_flow, uniform_policy
from mfg_envs.games import SIS, CustomGame, RandomGame, with_signals
from mfg_scripts.benchmarks.signals import signals as signals_section
from mfg_scripts.benchmarks.timing import Clock

SYMPTOMS = [[0.9, 0.1], [0.3, 0.7]]
STAY = np.eye(2)[:, None].repeat(2, axis=1)


def two_doors(horizon=6):
    doors = CustomGame([0.5, 0.5], horizon, lambda _, crowd: np.eye(2) - 0.2 * crowd.sum(0), STAY, crowd_actions=True)
    return with_signals(doors, [[0.7, 0.3], [0.3, 0.7]])


def contacts():
    """The crowd's actions move the states, and the last action is masked at time 1."""

    def moves(time, crowd):
        risk = np.array([0.2, 0.6, 0.9]) * (crowd[1] @ [0.3, 0.7, 1])
        return np.stack([np.column_stack([1 - risk, risk]), np.tile([0.3, 0.7], (3, 1))])

    legal = np.ones((3, 2, 3), dtype=bool)
    legal[1, :, 2] = False
    return CustomGame(
        [0.5, 0.5], 2, lambda _, crowd: np.outer([1, -1], [0, 0.4, 1]) - crowd, moves, 0.9,
        crowd_actions=True, action_mask=legal,
    )  # fmt: skip


def scores(game, policy):
    return expected_return(game, policy, population_flow(game, policy)), exploitability(game, policy)


@pytest.mark.parametrize(
    ("signals", "of_uniform", "of_rule"),
    [
        (SYMPTOMS, 1.065765152568, (-5.099781080183, 1.364897751150)),
        (np.eye(2), 1.269644864728, (-4.942351990000, 1.551454212769)),
        ([[1], [1]], 1.015896484392, None),
    ],
)
def test_reference_values(signals, of_uniform, of_rule):
    game = mfg_envs.make_game("SISSymptoms-v0") if signals is SYMPTOMS else with_signals(SIS(7), signals)
    assert scores(game, uniform_policy(game)) == pytest.approx((-5.475841269604, of_uniform), rel=1e-9)
    if of_rule:
        assert scores(game, np.eye(2)[1 - game.histories.last_signal]) == pytest.approx(of_rule, rel=1e-9)


def test_two_doors_need_a_memory():
    game = two_doors()
    assert solve(game).welfare == pytest.approx(4.815804, abs=5e-7)
    assert scores(game, np.eye(2)[game.histories.last_signal])[0] == pytest.approx(4.2)


@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(1, 3), st.integers(1, 3))
def test_the_state_as_its_signal_changes_nothing_and_garbling_never_helps(seed, kind, fine, coarse):
    plain = [lambda: RandomGame(3, 2, 3, seed=seed), lambda: SIS(3), lambda: WindyRing(3, 2), contacts][kind]()
    rng = np.random.default_rng(seed)
    signals = rng.dirichlet(np.full(fine, 0.5), plain.n_states)
    garbled = signals @ rng.dirichlet(np.full(coarse, 0.5), fine)
    games = [plain, *(with_signals(plain, each) for each in (np.eye(plain.n_states), signals, garbled))]
    returns, gains = np.array([scores(game, uniform_policy(game)) for game in games]).T
    assert returns == pytest.approx(returns[0], rel=1e-9)
    assert gains[1] == pytest.approx(gains[0], rel=1e-9)
    assert (np.diff(gains) <= 1e-12).all()


def test_the_true_crowd_is_that_of_players_who_are_followed_one_by_one():
    plain, signals = contacts(), np.array(SYMPTOMS)
    game = with_signals(plain, signals)
    policy = striped(game)
    result = FictitiousPlay(game, initial_policy=policy).run(0)
    players, earned = {(x, f"signal {o}"): 0.5 * signals[x, o] for x in range(2) for o in range(2)}, 0
    for time in range(3):
        rule, crowd, following = dict(zip(game.histories.names(time), policy[time], strict=False)), np.zeros((2, 3)), {}
        for (x, history), mass in players.items():
            crowd[x] += mass * rule[history]
        np.testing.assert_allclose(result.hidden.flow[time], crowd, atol=1e-12)
        earned += 0.9**time * (crowd * plain.reward(np.array([time]), crowd[None])[0]).sum()
        moves = plain.transition(time, None, crowd)
        for ((x, history), mass), a, y, o in itertools.product(players.items(), range(3), range(2), range(2)):
            if chance := mass * rule[history][a] * moves[x, a, y] * signals[y, o]:
                key = y, f"{history} > action {a} > signal {o}"
                following[key] = following.get(key, 0) + chance
        players = following
    assert result.welfare == pytest.approx(earned, rel=1e-9)
    assert game.beliefs(result.own_flow, 0) == pytest.approx(np.array([[0.75, 0.25], [0.125, 0.875]]))


def test_only_histories_that_no_crowd_allows_are_left_out():
    still = CustomGame([0.5, 0.5], 3, lambda _, crowd: -crowd, STAY)
    assert with_signals(still, np.eye(2)).histories.count.tolist() == [2, 4, 8, 16]
    assert with_signals(SIS(2, infected=0), np.eye(2)).histories.count.tolist() == [1, 4, 16]


def test_observations_hold_the_history_and_nothing_of_the_crowd():
    game = game_of("SISSymptoms-v0")
    cell = [2], [game.histories.names(2).index("symptom > keep distance > no symptom > go out > symptom")]
    assert mfg_envs.make_env(game, observation="signal").observe(*cell)[0, 17:].tolist() == [1, 0, 0, 1]
    flows = None, population_flow(game, striped(game))
    one, other = (mfg_envs.make_env(game, flow, "features").observe(*cell) for flow in flows)
    np.testing.assert_array_equal(one, other)
    assert one[0, -16:].reshape(4, 4).tolist() == [[1, 0, 0, 1], [0, 1, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]]


class Counter:
    """It opens the door that most signals have named."""

    observation, uses_model = "signal", True

    def best_response(self, env, seed):
        return self

    def predict(self, seen, state, episode_start):
        lead = (0 if episode_start.all() else state) + seen[:, -1] - seen[:, -2]
        return np.where(lead == 0, seen[:, -1], lead > 0), lead


def test_a_memory_is_scored_exactly():
    result = mfg_agents.SelfPlay(two_doors(), Counter(), density=mfg_agents.ExactDensity()).run(1)
    assert result.welfare == pytest.approx(4.815804, abs=5e-7)
    assert result.exploitability[-1] == pytest.approx(0, abs=1e-12)


def test_recurrent_ppo_sees_signals_and_resumes(tmp_path):
    solver = FictitiousPlay(game_of("SISSymptoms-v0"), SB3Agent("RecurrentPPO", steps=64))
    assert solver.run(1, tmp_path).config["agent"]["arguments"]["observation"] == "signal"
    assert_same_numbers(resume_run(tmp_path, 2), solver.run(1))


def test_a_stored_run_speaks_of_true_states_and_readable_histories(mfg):
    doors = two_doors(2)
    FictitiousPlay(doors).run(1, "doors")
    assert_same_numbers(resume_run("doors", 2, game=doors), FictitiousPlay(doors).run(2))
    assert load_run("doors").in_true_states().flow.shape == (3, 2, 2)
    assert mfg("solve", "SISSymptoms-v0", "--game-args", "horizon=2", "--out", "run")[0] == 0
    assert mfg("export", "run")[0] == 0
    flow, policy, histories = (
        list(csv.DictReader(Path(f"run/tables/{name}.csv").read_text().splitlines()))
        for name in ("flow", "policy", "histories")
    )
    infected = [float(row["share"]) for row in flow if row["state"] == "infected"]
    assert infected == pytest.approx(load_run("run").statistics["share_infected"])
    assert [float(row["share"]) for row in histories[:2]] == pytest.approx([0.54, 0.46])
    assert (len(policy), policy[-1]["history"]) == (84, "symptom > keep distance > symptom > keep distance > symptom")
    (curve, _) = mfg_agents.plot("run", "flow").axes[0].get_lines()
    assert 1 - curve.get_ydata() == pytest.approx(infected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda game: game.with_initial(game.initial), "only signals"),
        (lambda game: mfg_envs.parallel_env(game, 3), "only signals"),
        (lambda game: mfg_envs.make_crowd_env(game, uniform_policy(game)), "only signals"),
        (lambda game: mfg_agents.DeepMirrorDescent(game, starts="bumps"), "only signals"),
        (lambda game: mfg_envs.make_env(game, observation="crowd"), "only signals"),
        (lambda game: mfg_envs.make_env(game, observation="crowd-image"), "only signals"),
        (lambda game: mfg_envs.make_env(game.plain, observation="signal"), "with_signals"),
        (lambda game: game.replace(horizon=50), "from_gymnasium"),
        (lambda game: with_signals(game, np.ones((game.n_states, 1))), "already"),
        (lambda game: with_signals(game.plain, [[0.5, 0.4], [0, 1]]), "sum to 1"),
        (lambda game: with_signals(game.plain, np.eye(3)), "shape"),
        (lambda game: with_signals(game.plain.with_tolls([[1, 0]]), SYMPTOMS), "tolls"),
        (lambda _: with_signals(WindyRing(2, merge=True), SYMPTOMS), "merges"),
        (lambda _: with_signals(RandomGame(2, 2, None, discount=0.5), SYMPTOMS), "horizon"),
        (lambda _: with_signals(CustomGame([1, 0], 1, max, STAY, action_mask=np.eye(2)), SYMPTOMS), "action_mask"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(game_of("SISSymptoms-v0"))


def test_the_benchmark_has_both_sizes():
    solved, *larger = signals_section(Clock(1), 1)
    assert (solved.note, solved.target) == ("", ("at most", 5))
    assert ["16 times" in row.work for row in larger] == [True, True]
