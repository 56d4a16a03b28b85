"""Each example learns a small game with its own library, and needs little glue."""

import pytest
from helpers import EXAMPLES

import mfg_envs
from mfg_agents import FictitiousPlay
from mfg_agents.recipes.user_code import load_source

GAME = mfg_envs.make_game("BeachBar-v0", n_states=10, horizon=3)


@pytest.mark.parametrize(
    ("source", "steps"),
    [("vector_ppo.py:VectorPPO", 10_240), ("tianshou_dqn.py:TianshouDQN", 2400), ("torchrl_dqn.py:TorchRLDQN", 5632)],
)
def test_a_plug_in_learns_and_its_steps_count(source, steps):
    metrics = FictitiousPlay(GAME, load_source(f"{EXAMPLES}/{source}")(steps)).run(1).metrics
    assert metrics["response_score"][-1] > 0.7
    assert 0.9 * steps <= metrics["env_steps"][-1] <= steps  # A score would lose its last round to more.


@pytest.mark.filterwarnings("ignore:The `render_mode` attribute")
def test_independent_learners_approach_an_equilibrium():
    policy = load_source(f"{EXAMPLES}/independent_learners.py:learn")(GAME, 20_000)
    assert mfg_envs.exploitability(GAME, policy) < 0.6 * mfg_envs.exploitability(GAME, mfg_envs.uniform_policy(GAME))


@pytest.mark.parametrize("name", ["vector_ppo", "tianshou_dqn", "torchrl_dqn", "independent_learners"])
def test_glue_is_marked_and_short(name):
    lines = (EXAMPLES / f"{name}.py").read_text(encoding="utf-8").splitlines()
    glue = [line for line in lines if line.endswith("# glue")]
    assert len(glue) <= 12
    assert [line for line in lines if "mfg_" in line and line not in glue] == []
