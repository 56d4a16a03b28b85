"""A state that was taken from a solver, or given to one, stays as it is while the solver plays on."""

import numpy as np
import pytest

from mfg_agents import ExactAgent, FictitiousPlay, registry
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.runs.storage import save_tree
from mfg_envs.games import BeachBar

BAR = ("BeachBar-v0", {"n_states": 6, "horizon": 2, "closing_steps": [1]})
FEW = {"steps": 128}
SPECIAL = {
    "self-play": Recipe(*BAR, "a2c", FEW, solver="self-play", solver_args={"starts": "bumps"}),
    "deep-mirror-descent": Recipe(*BAR, solver="deep-mirror-descent", solver_args={"steps": 256}),
    "sampled mirror descent": Recipe(*BAR, solver="mirror-descent", solver_args=FEW),
    "particles": Recipe("Execution-v0", {"horizon": 1}, "a2c", FEW, "particles", {"particles": 50}),
    **{name: Recipe(*BAR, name, FEW) for name in ("q-learning", "dyna", "dqn")},
}
RECIPES = {name: Recipe(*BAR, solver=name) for name in registry.names("solver")} | SPECIAL


def contents(state, path):
    save_tree(path, state)
    with np.load(path) as file:
        return dict(file)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", RECIPES)
def test_a_kept_state_stays(name, tmp_path):
    solver = RECIPES[name].build()
    solver.run(1)
    state = solver.state_dict()
    before = contents(state, tmp_path / "state.npz")
    solver.run(1)
    solver.load_state_dict(state)
    solver.run(1)
    np.testing.assert_equal(contents(state, tmp_path / "state.npz"), before)


def test_it_stays_although_the_users_agent_hands_out_its_own_arrays():
    class Counting(ExactAgent):
        rounds = np.zeros(1)

        def best_response(self, env, seed):
            self.rounds += 1
            return super().best_response(env, seed)

        def state_dict(self):
            return {"rounds": self.rounds}

        def load_state_dict(self, state):
            self.rounds = state["rounds"]

    solver = FictitiousPlay(BeachBar(6, 2), Counting())
    state = solver.state_dict()
    solver.run(1)
    solver.load_state_dict(state)
    solver.run(2)
    assert (state["agent"]["rounds"], solver.agent.rounds) == (0, 2)
