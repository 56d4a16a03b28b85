import numpy as np
import pytest
from helpers import IDS, WindyRing, constant_game, game_of

import mfg_envs
from mfg_agents import FictitiousPlay, QLearningAgent
from mfg_envs.games import BeachBar, CustomGame, LinearQuadratic

ADDITIONS_OFF = {"keep_table": False, "baseline": False}
ADDITIONS_OFF |= dict.fromkeys(["decay", "random_starts", "visit_decay", "greedy_episodes"], 0)


def table_after_two_rounds(game, **settings):
    agent, env = QLearningAgent(3000, **settings), mfg_envs.make_env(game)
    for seed in range(2):
        agent.best_response(env, seed)
    assert env.steps_taken == 6000
    return agent.state_dict()["table"][0]


@pytest.mark.parametrize(
    "game", [WindyRing(merge=True), BeachBar(8, None, discount=0.7), LinearQuadratic(4, 3, 3, centres=[0])]
)
@pytest.mark.parametrize("settings", [{}, {"baseline": False, "epsilon": 0, "random_starts": 1}])
def test_the_compiled_path_learns_the_plain_ones_table(game, settings):
    compiled, plain = (table_after_two_rounds(game, compiled=each, **settings) for each in (True, False))
    assert compiled.any()
    np.testing.assert_array_equal(compiled, plain)


@pytest.mark.parametrize("switch", [{name: off} for name, off in ADDITIONS_OFF.items()])
def test_each_addition_can_be_switched_off(switch):
    assert not np.array_equal(table_after_two_rounds(WindyRing(), **switch), table_after_two_rounds(WindyRing()))


@pytest.mark.parametrize(("horizon", "expected"), [(2, 2.71), (None, 10)])
@pytest.mark.parametrize("baseline", [True, False])
def test_values_stop_at_the_horizon_and_not_at_a_cut(horizon, expected, baseline):
    agent, env = QLearningAgent(200_000, baseline=baseline), mfg_envs.make_env(constant_game(horizon, 0.9))
    agent.best_response(env, 0)
    assert agent.values(env)[0, 0] == pytest.approx(expected, rel=1e-3)


def test_it_learns_the_optimal_values():
    game = WindyRing(horizon=2)
    agent, env = QLearningAgent(4_000_000, visit_decay=0.8), mfg_envs.make_env(game)
    agent.best_response(env, 0)
    errors = agent.values(env) - mfg_envs.q_values(game, env.flow).max(axis=2)
    assert np.abs(errors[env.flow > 0.05]).max() < 0.06


@pytest.mark.parametrize("id", ["LeftRight-v0", "RockPaperScissors-v0", "SIS-v0", "BeachBar-v0"])
def test_its_responses_score_well(id):
    assert FictitiousPlay(game_of(id), QLearningAgent()).run(20).metrics["response_score"][-1] >= 0.85


def test_greedy_episodes_find_the_cost_at_the_end_of_a_path_that_random_actions_leave():
    # Each unit of charge costs 1, and k missing units cost k² / 2 at the end. Untried states promise a way round both.
    charge = np.arange(17)
    after = np.minimum(charge[:, None] + np.arange(3), 16)

    def reward(time, density):
        return charge[:, None] - after if time < 24 else -0.5 * (16 - charge) ** 2

    env = mfg_envs.make_env(CustomGame((charge < 8) / 8, 24, reward, np.eye(17)[after]))

    def gap(**settings):
        agent = QLearningAgent(**settings)
        return np.mean([env.crowd.gap(agent.best_response(env, seed)) for seed in range(4)])

    assert gap() < gap(greedy_episodes=0) / 3


@pytest.mark.parametrize("id", ["BeachBarClosing-v0", "BeachBarDiscounted-v0"])
def test_it_keeps_near_the_exact_agent(id):
    learned, exact = FictitiousPlay(game_of(id), QLearningAgent()).run(15), FictitiousPlay(game_of(id)).run(15)
    assert learned.exploitability[-1] <= 2 * exact.exploitability[-1]


def test_random_starts_teach_it_a_rare_branch():
    game = BeachBar(10, 12, closing_steps=range(1, 12))
    env = mfg_envs.make_env(game)
    rare = game.scenarios.probability < 0.002

    def tried(**settings):
        agent = QLearningAgent(20_000, **settings)
        agent.best_response(env, 0)
        return (agent.state_dict()["table"][0][rare] != 0).mean()

    assert tried() > 3 * tried(random_starts=0)


def test_it_beats_never_acting_on_the_linear_quadratic_game():
    game = mfg_envs.make_game("LinearQuadratic-v0", horizon=3)
    agent, env = QLearningAgent(), mfg_envs.make_env(game)
    responses = [agent.best_response(env, seed) for seed in range(4)]
    assert env.crowd.gap(responses[-1]) < env.crowd.gap(np.broadcast_to(np.arange(75) == 37, game.shape).astype(float))


def test_the_baseline_is_the_mean_over_the_rounds():
    # With each round's own estimate, its noise would set a floor under the exploitability.
    game = CustomGame([0.5, 0.5], 0, lambda time, density: [density[0]] * 2, [[[1, 0]], [[0, 1]]])
    agent, env = QLearningAgent(100), mfg_envs.make_env(game)
    for share in (0.1, 0.2, 0.9):
        env.set_flow([[share, 1 - share]])
        agent.best_response(env, 0)
    assert agent.state_dict()["table"][2] == pytest.approx([0.4])


def test_as_printed_it_is_far_worse():
    game = game_of("BeachBar-v0")
    agents = QLearningAgent.as_printed(100_000), QLearningAgent(100_000)
    printed, ours = (FictitiousPlay(game, agent).run(30).exploitability[-1] for agent in agents)
    assert printed > 3 * ours


@pytest.mark.parametrize("id", IDS)
def test_a_round_on_every_game_gains_on_the_uniform_policy(id):
    is_large = id in ("Maze-v0", "LinearQuadraticCommonNoise-v0")
    game = mfg_envs.make_game(id, horizon=3) if is_large else game_of(id)
    env = mfg_envs.make_env(game)
    response = QLearningAgent(1_000_000).best_response(env, 0)
    assert env.steps_taken == 1_000_000
    assert env.crowd.gap(response) < 0.8 * env.crowd.gap(mfg_envs.uniform_policy(game))
