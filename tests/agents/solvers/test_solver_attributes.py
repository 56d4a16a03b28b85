"""Reading a solver's attributes changes nothing, and assigning them takes effect."""

import copy
import pickle

import numpy as np
import pytest

import mfg_agents
import mfg_envs


def small_game():
    return mfg_envs.make_game("BeachBar-v0", n_states=6, horizon=3)


class FailsInRoundFive(mfg_agents.ExactAgent):
    calls = 0

    def best_response(self, env, seed):
        self.calls += 1
        if self.calls == 5:
            raise RuntimeError("broken")
        return super().best_response(env, seed)


def test_a_failed_run_keeps_its_last_policy_though_a_callback_read_it(tmp_path):
    solver, kept = mfg_agents.FictitiousPlay(small_game(), FailsInRoundFive()), []
    with pytest.raises(RuntimeError, match="broken"):
        solver.run(9, out=tmp_path / "run", on_round=lambda _: kept.append(solver.policy))
    np.testing.assert_array_equal(mfg_agents.load_run(tmp_path / "run").policy, kept[4])


def test_mirror_descent_uses_a_density_that_is_assigned():
    assigned = mfg_agents.MirrorDescent(small_game(), steps=200)
    assigned.density = mfg_agents.MonteCarloDensity(50)
    given = mfg_agents.MirrorDescent(small_game(), steps=200, density=mfg_agents.MonteCarloDensity(50))
    first, second = assigned.run(3), given.run(3)
    assert first.config["density"] == second.config["density"]
    np.testing.assert_array_equal(first.policy, second.policy)


def test_a_run_from_many_starts_stores_a_replaced_discount():
    game = mfg_envs.make_game("SIS-v0", horizon=3).replace(discount=0.5)
    result = mfg_agents.SelfPlay(game, mfg_agents.RandomAgent(), starts=[game.initial]).run(0)
    assert result.config["game"]["discount"] == 0.5


def test_an_empty_initial_weight_is_refused():
    with pytest.raises(ValueError, match="Unknown initial_weight"):
        mfg_agents.FictitiousPlay(small_game(), initial_weight="")


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda solver: pickle.loads(pickle.dumps(solver))])
def test_a_copy_of_a_solver_counts_its_own_steps(duplicate):
    solver = mfg_agents.FictitiousPlay(small_game(), mfg_agents.QLearningAgent(steps=400))
    solver.run(1)
    twin = duplicate(solver)
    assert twin.run(2).metrics["env_steps"].tolist() == [0, 400, 800, 1200]
    assert solver.run(1).metrics["env_steps"].tolist() == [0, 400, 800]
