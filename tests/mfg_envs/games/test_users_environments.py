"""Gymnasium environments as people write them: each gives the right game, or is refused with the cause."""

import random
import sys
import tracemalloc
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium_envs import Walk
from scipy.stats import norm

import mfg_agents
import mfg_envs
from mfg_envs import Game, sample_flow, score_policy
from mfg_envs.games import from_gymnasium


def stand_still(rows):
    return np.zeros((len(rows), 1))


def uniform_gain(game):
    return mfg_envs.exploitability(game, mfg_envs.uniform_policy(game))


class NeverSlips(FrozenLakeEnv):
    def step(self, action):
        outcomes = self.P[self.s][action]
        _, self.s, reward, terminated = outcomes[len(outcomes) // 2]
        return self.s, reward, terminated, False, {}


class OwnStep(FrozenLakeEnv):
    def step(self, action):
        return super().step(action)


def test_a_table_that_is_not_the_dynamics_does_not_serve():
    shortest = np.eye(4)[[1, 1, 2, 2, 1, 2, 0, 0, 0, 0, 0]]
    game = from_gymnasium(NeverSlips, 10)
    assert not isinstance(game, Game)
    assert score_policy(game, lambda rows: shortest[rows[:, 0].astype(int)], 10).earned == 1


def test_an_author_may_vouch_for_a_table():
    truth = uniform_gain(from_gymnasium("FrozenLake-v1", 10))
    assert uniform_gain(from_gymnasium(OwnStep, 10, trust_table=True)) == pytest.approx(truth)
    with pytest.raises(ValueError, match="initial_state_distrib"):
        from_gymnasium(Walk, 1, trust_table=True)


def test_a_table_for_each_copy_gives_a_sampled_game():
    assert not isinstance(from_gymnasium(lambda: gymnasium.make("FrozenLake-v1", map_name=None), 3), Game)


def test_a_table_needs_no_row_for_a_terminal_state():
    def make():
        env = FrozenLakeEnv()
        for state in (5, 7, 11, 12, 15):
            del env.P[state]
        return env

    assert uniform_gain(from_gymnasium(make, 10)) == pytest.approx(uniform_gain(from_gymnasium(FrozenLakeEnv, 10)))


class Stays(gymnasium.Env):
    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(2)
    P, initial_state_distrib = np.tile(np.eye(3)[:, None], (1, 2, 1)), np.eye(3)[0]

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, 1.0, False, False, {}


def stays(**members):
    return type("Other", (Stays,), members)


def test_a_table_of_another_form_gives_a_sampled_game():
    assert score_policy(from_gymnasium(Stays, 2), lambda rows: np.zeros(len(rows), int), 4).earned == 3
    with pytest.raises(ValueError, match=r"P\[state\]\[action\]"):
        from_gymnasium(Stays, 2, trust_table=True)


class OwnStart(Walk):
    def __init__(self):
        super().__init__()
        self.rng = np.random.default_rng(42)

    def reset(self, **options):
        super().reset(**options)
        self.place = self.rng.normal(size=1)
        return self.place.astype(np.float32), {}


class OwnNoise(Walk):
    def __init__(self):
        super().__init__()
        self.rng = np.random.default_rng(42)

    def step(self, action):
        self.wind = self.rng.normal()
        return super().step(action)


class RareLoss(Walk):
    """No short trial meets its private generator's event, and other noise makes its copies differ."""

    def __init__(self):
        super().__init__()
        self.parts = {"weather": SimpleNamespace(rng=random.Random(42))}

    def step(self, action):
        seen, _, *rest = super().step(action)
        return seen, random.random() - 100 * (self.parts["weather"].rng.random() < 1e-6), *rest


def test_a_generator_of_its_own_is_fine_if_reset_seeds_it_or_no_step_draws_from_it():
    class Reseeded(OwnNoise):
        def reset(self, *, seed=None, options=None):
            self.rng = np.random.default_rng(seed)
            return super().reset(seed=seed)

    class FixedMap(OwnNoise):
        step = Walk.step

    for env in (Reseeded, FixedMap):
        assert len(np.unique(sample_flow(from_gymnasium(env, 1), stand_still, 20).states[1])) == 20


class Mission(spaces.Space):
    """Text as MiniGrid gives it."""


def late(observation):
    """A `step` that leaves the space only at its fourth call in an episode."""

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return observation(0), {}

    def step(self, action):
        self.time += 1
        return observation(self.time), 0.0, False, False, {}

    return {"reset": reset, "step": step}


@pytest.mark.parametrize(
    ("env", "reason"),
    [
        (OwnStart, r"self\.np_random"),
        (RareLoss, r"self\.np_random"),
        (OwnNoise, r"self\.np_random"),
        (lambda: wrappers.NormalizeReward(gymnasium.make("CartPole-v1")), "NormalizeReward.*wrap="),
        (lambda: wrappers.NormalizeObservation(gymnasium.make("CartPole-v1")), "NormalizeObservation.*wrap="),
        (stays(**late(lambda time: time)), r"observation 3.*Discrete\(3\)"),
        (
            stays(observation_space=spaces.Dict(a=spaces.Discrete(3)), **late(lambda time: {"a": 2 - time})),
            r"observation -1.*Discrete\(3\)",
        ),
        (
            stays(observation_space=spaces.MultiDiscrete([3, 3]), **late(lambda time: np.array([time, 0]))),
            "MultiDiscrete",
        ),
        (stays(step=lambda self, action: (0, 1.0, False, {})), "terminated, truncated"),
        (stays(reset=lambda self, seed=None, options=None: 0), r"\(observation, info\)"),
        (stays(reset=lambda self: (0, {})), "seed"),
        (stays(step=lambda self, action: (0, 1.0, False, False, None)), "dictionary"),
        (stays(observation_space=spaces.Dict(image=spaces.Box(0, 1), mission=Mission())), "'mission'.*FilterObs"),
    ],
)
def test_an_environment_that_would_give_a_wrong_game_is_refused(env, reason):
    with pytest.raises(mfg_envs.InputError, match=reason):
        from_gymnasium(env, 5)


def test_advice_of_the_checker_is_neither_shown_nor_a_refusal(recwarn):
    loose = stays(observation_space=spaces.Box(0, 1), **late(lambda time: np.array([time], np.float64)))
    assert sample_flow(from_gymnasium(loose, 3), lambda rows: np.zeros(len(rows), int), 2).states.max() == 3
    assert not recwarn


def test_frozen_statistics_are_part_of_the_rules():
    def make():
        env = wrappers.NormalizeReward(Walk())
        env.update_running_mean = False
        return env

    assert score_policy(from_gymnasium(make, 2), stand_still, 4).earned == pytest.approx(3)


def test_what_before_step_changes_ends_with_the_episode():
    def blow(env, time, crowd):
        env.wind += 1.0

    game = from_gymnasium(Walk, 2, before_step=blow)
    for seed in range(2):
        moves = np.diff(sample_flow(game, stand_still, 5, seed=seed).states[..., 0], axis=0)
        np.testing.assert_allclose(moves, [[1] * 5, [2] * 5], atol=1e-5)


class Counted(Walk):
    made = closed = 0

    def __init__(self):
        super().__init__()
        Counted.made += 1

    def close(self):
        Counted.closed += 1


def test_a_sample_and_an_environment_close_every_copy():
    game = from_gymnasium(Counted, 2)
    sample_flow(game, stand_still, 10)
    for env in (mfg_envs.make_env(game), mfg_envs.make_vec_env(game, num_envs=3), mfg_envs.parallel_env(game, 3)):
        env.reset(seed=0)
        env.close()
    assert Counted.made == Counted.closed > 0


def test_a_run_reuses_its_copies_and_closes_them_all():
    class Plays:
        observation, num_envs = "raw", 3

        def best_response(self, env, seed):
            for each in (env, mfg_agents.env_factory(env)()):
                each.reset()
                each.step(each.action_space.sample())
            return stand_still

    solver = mfg_agents.SelfPlay(from_gymnasium(Counted, 0), Plays(), density=mfg_agents.ParticleDensity(20))
    made = []
    for _ in range(2):
        solver.run(1, on_round=lambda row: made.append(Counted.made))
        assert Counted.made == Counted.closed
    assert made[1] - made[0] < 20


def test_an_id_may_name_the_module_that_registers_it(tmp_path, monkeypatch):
    (tmp_path / "ponds.py").write_text(
        "import gymnasium\ngymnasium.register('Pond-v0', 'gymnasium.envs.toy_text:FrozenLakeEnv')"
    )
    monkeypatch.syspath_prepend(tmp_path)
    try:
        game = mfg_envs.make_game("gym:ponds:Pond-v0", horizon=2)
    finally:
        gymnasium.registry.pop("Pond-v0", None)
        sys.modules.pop("ponds", None)
    assert (game.shape, game.origin[0]) == ((3, 17, 4), "gym:ponds:Pond-v0")
    with pytest.raises(mfg_envs.InputError, match="No module named 'puddles'"):
        mfg_envs.make_game("gym:puddles:Pond-v0", horizon=2)


def test_a_wide_axis_costs_no_more_than_its_players():
    rng, game = np.random.default_rng(0), from_gymnasium(Walk, 0)
    states = rng.uniform(0, 40_000, (250, 1))
    queries = np.concatenate([states + rng.normal(0, 0.2, states.shape), rng.uniform(-1e4, 5e4, states.shape)])
    game.summarise(0, states[:1], states[:1]).density_at(states)  # It imports SciPy's filters.
    tracemalloc.start()
    density = game.summarise(0, states, states).density_at(queries)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(density, norm.pdf(queries, states[:, 0], 0.1).mean(axis=1), atol=1e-4)
    assert peak < 2_000_000


@pytest.mark.parametrize("id", ["FrozenLake-v1", "CartPole-v1"])
def test_a_horizon_past_the_limit_is_refused_before_any_step(id):
    with pytest.raises(ValueError, match="too large"):
        from_gymnasium(id, 10**8)


def test_those_who_left_earn_no_entropy():
    game = from_gymnasium("FrozenLake-v1", 20)
    result = mfg_agents.solve(game, temperature=0.05)
    assert result.converged
    assert result.metrics["return"][-1] == pytest.approx(0.1195, abs=1e-4)
    assert mfg_envs.population_flow(game, result.policy)[-1, :-1].sum() == pytest.approx(0.32, abs=0.005)
    assert mfg_envs.uniform_policy(game)[0, -1].tolist() == [0.25] * 4
