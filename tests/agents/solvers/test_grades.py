"""The grades of responses, budgets of steps, and playing a result."""

import shutil

import gymnasium
import numpy as np
import pytest
from helpers import ROOT, WindyRing, assert_same_numbers, game_of, striped, tensorboard

import mfg_envs
from mfg_agents import ExactAgent, FictitiousPlay, MirrorDescent, QLearningAgent, load_run, resume_run
from mfg_envs.games import BeachBar

SMALL = BeachBar(8, 3)


class Fixed:
    uses_model = True

    def __init__(self, policy):
        self.policy, self.faced = policy, []

    def best_response(self, env, seed):
        self.faced.append(env.flow)
        return self.policy


@pytest.mark.parametrize("game", [SMALL, WindyRing(), BeachBar(8, None, discount=0.7)])
def test_gaps_are_taken_against_the_flow_that_was_faced(game):
    def gaps(policy):
        best = [mfg_envs.expected_return(game, mfg_envs.best_response(game, flow), flow) for flow in agent.faced]
        return np.subtract(best, [mfg_envs.expected_return(game, policy, flow) for flow in agent.faced])

    agent = Fixed(striped(game))
    metrics = FictitiousPlay(game, agent).run(4).metrics
    own, uniform = gaps(agent.policy), gaps(mfg_envs.uniform_policy(game))
    np.testing.assert_allclose(metrics["response_gap"], [np.nan, *own])
    np.testing.assert_allclose(metrics["response_score"], [np.nan, *(1 - own.cumsum() / uniform.cumsum())])


def test_the_exact_agent_scores_1_and_the_uniform_policy_0(tmp_path):
    class Graded(ExactAgent):
        """Takes the path of every other agent."""

    for agent, score in ((ExactAgent(), 1), (Graded(), 1), (Fixed(mfg_envs.uniform_policy(SMALL)), 0)):
        np.testing.assert_allclose(FictitiousPlay(SMALL, agent).run(3).metrics["response_score"][1:], score, atol=1e-12)
    soft = FictitiousPlay(SMALL, ExactAgent(temperature=1)).run(3, tmp_path).metrics["response_score"][-1]
    assert 0.1 < soft < 0.9
    assert tensorboard(tmp_path).Scalars("response_score")[-1].value == pytest.approx(soft)


def test_a_run_stored_without_gaps_gets_no_score(tmp_path):
    folder = shutil.copytree(ROOT / "tests/support/stored-runs/1/q-learning", tmp_path / "run")
    metrics = resume_run(folder, 5).metrics
    assert np.isfinite(metrics["response_gap"]).tolist() == [False] * 4 + [True] * 2
    assert np.isnan(metrics["response_score"]).all()


def test_an_agent_that_samples_no_counted_step_gets_one_warning():
    agent = Fixed(striped(SMALL))
    agent.uses_model = False
    with pytest.warns(UserWarning, match="sampled no step that was counted") as caught:
        FictitiousPlay(SMALL, agent).run(3)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "solver", [lambda: FictitiousPlay(SMALL, QLearningAgent(400)), lambda: MirrorDescent(SMALL, steps=400)]
)
def test_a_budget_stops_a_run_and_can_be_raised(solver, tmp_path):
    assert solver().run(100, tmp_path, budget=1000).metrics["env_steps"].tolist() == [0, 400, 800, 1200]
    assert resume_run(tmp_path).policy_round == 3
    assert_same_numbers(resume_run(tmp_path, budget=2e3), solver().run(5))
    with pytest.raises(ValueError, match="budget must be a whole number"):
        solver().run(1, budget=0)


def test_training_curves_share_one_axis_of_steps_and_survive_resuming(tmp_path):
    class Curved(QLearningAgent):
        def training_curves(self):
            return {"loss": [(100, 1 / self.rounds_trained), (400, 0.0)]}

    FictitiousPlay(SMALL, Curved(400)).run(1, tmp_path)
    resume_run(tmp_path, 2, agent=Curved(400))
    points = [(event.step, event.value) for event in tensorboard(tmp_path).Scalars("agent/loss")]
    assert points == [(100, 1), (400, 0), (500, 0.5), (800, 0)]


def test_evaluate_policy_plays_a_stored_equilibrium(tmp_path):
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    game = game_of("LeftRight-v0")
    FictitiousPlay(game).run(200, tmp_path)
    result = load_run(tmp_path)
    env = Monitor(gymnasium.make("mfg/LeftRight-v0", flow=[[1, 0, 0], [0, 0.5, 0.5]]))
    mean, spread = evaluate_policy(result, env, n_eval_episodes=1000)
    # Two thirds go left and pay 1/2; the others pay 1.
    assert mean == pytest.approx(-2 / 3, abs=5 * spread / np.sqrt(1000))


def test_predict_takes_one_row_or_many_and_refuses_features():
    result = FictitiousPlay(SMALL, initial_policy=striped(SMALL)).run(0)
    actions, state = result.predict(np.tile([2, 5], (20_000, 1)), deterministic=True)
    np.testing.assert_allclose(np.bincount(actions) / 20_000, result.policy[2, 5], atol=0.02)
    env = mfg_envs.make_env(SMALL)
    assert (state, env.step(result.predict(env.reset()[0])[0])[0][0]) == (None, 1)
    for observation, message in ((np.zeros((1, 40)), 'observation="index"'), ([0, 8], "below"), ([-1, 0], "from 0")):
        with pytest.raises(ValueError, match=message):
            result.predict(observation)
