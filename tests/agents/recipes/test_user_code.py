"""Loading the user's files: what counts as their code, and how it reaches spawned workers."""

import copy
import sys

import pytest

from mfg_agents import FictitiousPlay
from mfg_agents.recipes.user_code import code_of, load_source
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


IMPORTING = {
    "kit_agent.py": "import json, numpy, mfg_envs\ndef make():\n    from kit.inner import first\n    import missing",
    "kit/inner/__init__.py": "",
    "kit/inner/first.py": "from ..second import VALUE\nimport kit_agent",
    "kit/second.py": "raise RuntimeError('it was run')",
    "kit/unused.py": "",
}


@pytest.mark.parametrize("source", ["kit_agent.py:make", "kit_agent:make"])
def test_the_code_of_a_source_holds_all_that_it_imports_of_the_users_own(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in IMPORTING.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    found = [file.relative_to(tmp_path).as_posix() for file in code_of(source)]
    sys.modules.pop("kit_agent", None)
    assert found == list(IMPORTING)[:-1]
