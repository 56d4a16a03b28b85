"""Deep mirror descent, against the exact method and the exact scores."""

import subprocess
import sys

import numpy as np
import pytest
from continuous_games import Drift
from helpers import EXAMPLES, assert_same_numbers

import mfg_envs
from mfg_agents import DeepMirrorDescent, ExactDensity, MirrorDescent, resume_run
from mfg_agents.recipes.user_code import load_source
from mfg_envs import make_game


def beach():
    return make_game("BeachBar-v0", n_states=6, horizon=3, attraction=2.0)


def simulator():
    return load_source(f"{EXAMPLES}/beach_simulator.py:BeachSimulator")(n_states=4, horizon=2)


class Repriced(mfg_envs.games.BeachBar):
    log_aversion = None

    def __init__(self, unit=1.0, gift=0.0):
        super().__init__(n_states=6, horizon=3, attraction=2.0)
        self.unit, self.gift = unit, gift

    def reward(self, nodes, flow):
        return self.unit * super().reward(nodes, flow) + self.gift


def test_it_follows_exact_mirror_descent():
    deep = DeepMirrorDescent(beach(), temperature=4.0, density=ExactDensity()).run(5)
    exact = MirrorDescent(beach(), rate=1 / 4).run(5)
    assert np.abs(deep.policy - exact.policy).mean() < np.abs(exact.policy - 1 / 3).mean() / 3
    assert set(deep.metrics["temperature"]) == {4.0}
    assert deep.metrics["exact_flows"][-1] == 5


def test_it_learns_by_its_defaults_within_its_steps():
    result = DeepMirrorDescent(beach(), 4096).run(10)
    assert result.exploitability[-1] < result.exploitability[0] / 2
    assert result.metrics["env_steps"][-1] == 10 * 4096
    assert 0 < result.metrics["density_steps"][-1] <= 2 * 10 * 4096


@pytest.mark.parametrize(("unit", "gift"), [(1000.0, 0.0), (1.0, 1000.0)])
def test_the_unit_and_the_level_of_the_rewards_change_nothing(unit, gift):
    plain, other = (DeepMirrorDescent(game, 512).run(3) for game in (Repriced(), Repriced(unit, gift)))
    assert np.abs(plain.policy - 1 / 3).max() > 0.02
    np.testing.assert_allclose(other.policy, plain.policy, atol=2e-3)
    np.testing.assert_allclose(other.metrics["temperature"], unit * plain.metrics["temperature"], rtol=0.02)


def test_equal_rewards_leave_the_policy_uniform():
    np.testing.assert_allclose(DeepMirrorDescent(Repriced(0.0, 1.0), 64).run(2).policy, 1 / 3)


KINDS = {
    "masks": (lambda: make_game("Charging-v0", horizon=2, capacity=4, recombine=False), {"players": 40}),
    "stationary": (lambda: make_game("Aiyagari-v0", n_wealth=5, max_wealth=8.0, discount=0.5), {}),
    "exact flows": (beach, {"density": ExactDensity()}),
    "simulator": (lambda: simulator, {"discount": 0.9}),
    "continuous": (Drift, {}),
    "many starts": (beach, {"starts": "bumps"}),
}


@pytest.mark.filterwarnings("ignore::mfg_envs.GameWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_it_resumes_to_the_same_numbers(kind, tmp_path):
    make, options = KINDS[kind]
    DeepMirrorDescent(make(), 128, **options).run(1, tmp_path)
    own = {"game": make()} if kind in ("simulator", "continuous") else {}
    assert_same_numbers(resume_run(tmp_path, 3, **own), DeepMirrorDescent(make(), 128, **options).run(3))


@pytest.mark.parametrize(
    "options",
    [{"steps": 0}, {"steps": 1.5}, {"temperature": np.nan}, {"players": 1}, {"players": 9, "density": ExactDensity()}],
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(mfg_envs.InputError, match=next(iter(options))):
        DeepMirrorDescent(beach(), **options)


def test_a_box_of_actions_is_refused():
    with pytest.raises(mfg_envs.InputError, match="discrete actions"):
        DeepMirrorDescent(make_game("Execution-v0"))


def test_importing_it_does_not_import_torch():
    subprocess.run([sys.executable, "-c", "import sys, mfg_agents; assert 'torch' not in sys.modules"], check=True)
