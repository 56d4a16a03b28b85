"""A run says what kind of score it has, whatever its columns are called."""

import numpy as np
import pytest

import mfg_agents
import mfg_envs
from mfg_agents.problems import as_problem

GAME = mfg_envs.make_game("BeachBar-v0", n_states=6, horizon=2)


class Idle(mfg_agents.Solver):
    def __init__(self, game, seed=0):
        super().__init__(game, seed)
        self.policy = mfg_envs.uniform_policy(game)

    def play_round(self):
        env = mfg_envs.make_env(self.game)
        env.reset(seed=self.round_seed())
        env.step(0)


def test_metrics_with_the_names_of_sampled_scores_leave_an_exact_score_exact(tmp_path, capsys):
    class Misleading(Idle):
        def metrics(self):
            return {"return_se": 1.0, "exploitability_lower_bound": 2.0, "exploitability_worst": 3.0}

    result = Misleading(GAME).run(1, tmp_path / "run", progress=True)
    assert f"round 1/1  exploitability {result.exploitability[-1]:.4g}  |" in capsys.readouterr().out
    (score,) = mfg_agents.load_run(tmp_path / "run").scoring.scores({"exploitability": 0.5, "return_se": 1.0})
    assert (score, score.kind, score.standard_error) == (0.5, "exact", 0)


def test_a_budget_is_refused_where_no_step_is_counted():
    with pytest.raises(ValueError, match="budget cannot stop Idle"):
        Idle(GAME).run(5, budget=2)


@pytest.mark.parametrize(
    ("extra", "rounds"), [({"uses_model": True}, 5), ({"metrics": lambda s: {"env_steps": s.iteration}}, 2)]
)
def test_a_solver_that_reads_the_model_or_counts_its_own_steps_takes_a_budget(extra, rounds):
    assert type("Honest", (Idle,), extra)(GAME).run(5, budget=2).policy_round == rounds


def test_only_exact_scores_have_a_worst_start():
    def columns(horizon):
        game = mfg_envs.games.Charging(horizon=horizon, capacity=2)
        problem = as_problem(game, starts=np.eye(game.n_states)[:2])
        return problem.evaluate(problem.first_policy()).scores

    exact, sampled = columns(2), columns(18)
    assert exact["exploitability_worst"] >= exact["exploitability"]
    assert "exploitability_lower_bound" in sampled
    assert not [name for name in sampled if "worst" in name]


def test_a_sampled_own_flow_that_swings_is_refused():
    class Swings:
        """Puts everyone in each state in turn."""

        calls = 0

        def estimate(self, env, policy, seed):
            self.calls += 1
            return np.eye(2)[None, self.calls % 2]

    def moves(time, density):
        return np.tile(density[::-1], (2, 1, 1))

    game = mfg_envs.games.CustomGame([1, 0], None, lambda time, density: np.zeros(2), moves, 0.5, stationary=True)
    with pytest.raises(ValueError, match="does not settle"):
        mfg_agents.FlowEstimator(Idle(game), Swings()).own_flow(mfg_envs.uniform_policy(game))
