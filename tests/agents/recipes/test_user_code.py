"""Loading the user's files: which modules they get, and how they reach spawned workers."""

import copy
import sys

import pytest

from mfg_agents import FictitiousPlay
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.recipes.user_code import load_source
from mfg_envs import make_game

AGENT = """
import gymnasium
import mfg_agents


class Constant(gymnasium.RewardWrapper):
    def reward(self, reward):
        return 7.0


class Sampler:
    def best_response(self, env, seed):
        make = mfg_agents.env_factory(env)
        envs = gymnasium.vector.AsyncVectorEnv([lambda: Constant(make())], context="spawn")
        envs.reset()
        self.rewards = envs.step([0])[1].tolist()
        envs.close()
        return mfg_agents.tabulate(env, lambda batch: [0] * len(batch))
"""


def test_a_wrapper_from_an_agents_file_works_in_a_spawned_worker(tmp_path):
    (tmp_path / "mine.py").write_text(AGENT)
    agent = load_source(f"{tmp_path}/mine.py:Sampler")()
    result = FictitiousPlay(make_game("BeachBar-v0", n_states=5, horizon=2), agent).run(1)
    assert agent.rewards == [7.0]
    assert result.metrics["env_steps"][-1] == 1


GAME = """
import threading
from mfg_envs.games import CustomGame

LOCK = threading.Lock()


def reward(time, density):
    with LOCK:
        return -density


game = CustomGame([1.0], 1, reward, [[[1.0]]])
"""


def test_a_game_whose_file_has_globals_that_do_not_pickle_is_still_copied(tmp_path):
    (tmp_path / "locked.py").write_text(GAME)
    game = copy.deepcopy(load_source(f"{tmp_path}/locked.py:game"))
    assert FictitiousPlay(game).run(1).metrics["return"][-1] == -2


PLUG_IN = """
import utils
from mfg_agents import ExactAgent, ExactDensity


class Agent(ExactAgent):
    def best_response(self, env, seed):
        from kit import late

        self.saw = utils.OWNER, late.OWNER
        return super().best_response(env, seed)


class Density(ExactDensity):
    pass
"""


@pytest.fixture
def two_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for owner in ("a", "b"):
        (tmp_path / owner / "kit").mkdir(parents=True)
        (tmp_path / owner / "mine.py").write_text(PLUG_IN)
        for module in ("utils.py", "kit/late.py"):
            (tmp_path / owner / module).write_text(f"OWNER = {owner!r}")
    yield
    for name in ("utils", "kit", "kit.late"):
        sys.modules.pop(name, None)


def test_plug_ins_in_two_folders_each_get_their_own_modules(two_folders):
    for owner in "aba":
        solver = Recipe("LeftRight-v0", agent=f"{owner}/mine.py:Agent").build()
        solver.run(1)
        assert solver.agent.saw == (owner, owner)


def test_one_run_with_two_modules_of_one_name_is_refused(two_folders):
    with pytest.raises(ValueError, match=r"utils\.py.*Rename"):
        Recipe("LeftRight-v0", agent="a/mine.py:Agent", density="b/mine.py:Density").build()
    Recipe("LeftRight-v0", agent="a/mine.py:Agent", density="a/mine.py:Density").build()
