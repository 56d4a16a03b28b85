"""Gymnasium environments with a crowd: their mathematics, their environments, and what is refused."""

import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.utils.env_checker import check_env
from gymnasium_envs import Walk, hidden
from pettingzoo.test import parallel_api_test
from scipy.stats import gaussian_kde, norm

import mfg_agents
import mfg_envs
from mfg_envs import Game, Particles, make_env, make_vec_env, sample_flow, score_policy
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.games import from_gymnasium


def stand_still(rows):
    return np.zeros((len(rows), 1))


def at_random(count):
    return lambda rows: np.full((len(rows), count), 1 / count)


@pytest.mark.parametrize(
    ("id", "horizon", "aversion", "earned", "gain", "at_equilibrium"),
    [
        ("FrozenLake-v1", 20, 0.02, -0.027075697513134954, 0.1926365670713813, 0.13293367),
        ("CliffWalking-v1", 30, 2, -399.9715767532681, 384.30491012633786, -21.809181),
    ],
)
def test_a_table_gives_a_finite_game_with_the_reference_values(id, horizon, aversion, earned, gain, at_equilibrium):
    game = from_gymnasium(id, horizon, aversion=aversion)
    uniform = mfg_envs.uniform_policy(game)
    assert mfg_envs.expected_return(game, uniform, mfg_envs.population_flow(game, uniform)) == pytest.approx(
        earned, rel=1e-8
    )
    assert mfg_envs.exploitability(game, uniform) == pytest.approx(gain, rel=1e-8)
    assert mfg_agents.solve(game, tolerance=1e-9).metrics["return"][-1] == pytest.approx(at_equilibrium, rel=1e-6)


def test_with_its_table_hidden_the_sampled_flow_and_return_agree_with_the_exact_ones():
    exact, sampled = (from_gymnasium(env, 8, aversion=0.5) for env in ("FrozenLake-v1", hidden("FrozenLake-v1")))
    truth, count = mfg_envs.population_flow(exact, mfg_envs.uniform_policy(exact)), 1000
    states = np.nan_to_num(sample_flow(sampled, at_random(4), count).states[..., 0], nan=16).astype(int)
    shares = np.array([np.bincount(each, minlength=17) for each in states]) / count
    assert (np.abs(shares - truth) <= 5 * np.sqrt(truth * (1 - truth) / count) + 3 / count).all()
    scores = score_policy(sampled, at_random(4), particles=300)
    earned = mfg_envs.expected_return(exact, mfg_envs.uniform_policy(exact), truth)
    assert scores.earned == pytest.approx(earned, abs=max(6 * scores.earned_error, 0.03))
    assert 0 < scores.gain < mfg_envs.exploitability(exact, mfg_envs.uniform_policy(exact)) + 5 * scores.gain_error


def test_a_crowd_reward_keeps_the_game_finite_unless_it_needs_a_sample():
    def crowded(time, observations, actions, crowd):
        return -0.02 * crowd.density_at(observations)

    game = from_gymnasium("FrozenLake-v1", 20, crowd_reward=crowded)
    assert mfg_envs.exploitability(game, mfg_envs.uniform_policy(game)) == pytest.approx(0.1926365670713813)
    game = from_gymnasium("FrozenLake-v1", 3, crowd_reward=lambda time, seen, actions, crowd: len(crowd.actions))
    assert isinstance(game, GymnasiumGame)


def test_an_environment_that_strays_from_its_table_is_sampled():
    class Shaped(type(gymnasium.make("FrozenLake-v1").unwrapped)):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - 0.1, *rest

    assert isinstance(from_gymnasium(Shaped, 5), GymnasiumGame)
    assert isinstance(from_gymnasium(lambda: gymnasium.make("FrozenLake-v1", map_name="8x8"), 5), Game)


@pytest.mark.parametrize("axes", [[0], [1], [0, 2]])
def test_the_density_is_gaussian_and_integrates_to_the_share(axes):
    rng, game = np.random.default_rng(0), from_gymnasium("Pendulum-v1", 0)
    states, queries = rng.normal(size=(500, 3)), rng.normal(size=(40, 3))
    states[:100] = np.nan
    crowd = game.summarise(0, states, np.zeros((500, 1)))
    truth = norm.pdf(queries[:, None, axes], states[100:, axes], 0.3).prod(axis=2).sum(axis=1) / 500
    np.testing.assert_allclose(crowd.density_at(queries, axes, 0.3), truth, atol=5e-4)
    assert (crowd.share, crowd.observations.shape, crowd.actions.shape) == (0.8, (400, 3), (400, 1))


def test_the_return_under_an_aversion_has_its_closed_form():
    game = from_gymnasium(Walk, 2, aversion=1.5, width=0.4, discount=0.5)
    scores = score_policy(game, stand_still, particles=500)
    truth = 1.75 * (1 - 1.5 * norm.pdf(0, scale=np.sqrt(2 + 0.4**2)))
    assert scores.earned == pytest.approx(truth, abs=max(6 * scores.earned_error, 0.02))


def test_players_leave_and_earn_nothing_more():
    game = from_gymnasium(lambda: Walk(edge=0.0), 3, crowd_reward=lambda time, seen, actions, crowd: crowd.share)
    playing = ~np.isnan(sample_flow(game, stand_still, 2000).states[..., 0])
    np.testing.assert_allclose(playing.mean(axis=1), [1, 0.5, 0.5, 0.5], atol=0.06)
    assert score_policy(game, stand_still, 500).earned == pytest.approx(2 + 3 * 0.5 * 1.5, abs=0.3)


def test_before_step_changes_each_copy_for_the_crowd():
    def blow(env, time, crowd):
        env.wind = 2.0 + crowd.observations.mean()

    game = from_gymnasium(Walk, 2, before_step=blow)
    flow = sample_flow(game, stand_still, 50)
    means = flow.states.mean(axis=(1, 2))
    np.testing.assert_allclose(means[1:], 2 * means[:-1] + 2, atol=1e-5)
    env = make_env(game, flow)
    first = env.reset(seed=0)[0]
    assert env.step([0.0])[0][1] - first[1] == pytest.approx(2 + means[0], abs=1e-5)


@pytest.mark.parametrize("env", ["CartPole-v1", lambda: gymnasium.make("CartPole-v1")])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_a_vector_follows_the_physics_and_pays_the_aversion_of_each_time(env, mode):
    game = from_gymnasium(env, 14, aversion=2.0, axes=[0], width=0.05)
    envs, bare = make_vec_env(game, num_envs=6, autoreset_mode=mode), gymnasium.make("CartPole-v1").unwrapped
    envs.action_space.seed(0)
    seen, over, endings = envs.reset(seed=0)[0], np.zeros(6, dtype=bool), set()
    for _ in range(60):
        actions = envs.action_space.sample()
        after, rewards, ends, cut, info = envs.step(actions)
        assert not (cut.any() or rewards[over].any() or after[over, 0].any())
        for row in np.flatnonzero(~over):
            time, bare.state, bare.steps_beyond_terminated = int(seen[row, 0]), seen[row, 1:], None
            expected, _, falls, *_ = bare.step(actions[row])
            got = info["final_obs"][row] if mode == "SameStep" and ends[row] else after[row]
            np.testing.assert_allclose(got[1:], expected, atol=1e-5)
            density = np.nansum(norm.pdf(seen[row, 1], envs.flow.states[time, :, 0], 0.05)) / envs.flow.states.shape[1]
            assert rewards[row] == pytest.approx(1 - 2 * density, abs=0.05)
            assert ends[row] == (falls or time == 14)
            endings |= {time == 14} if ends[row] else set()
        if mode == "Disabled" and ends.any():
            after = envs.reset(options={"reset_mask": ends})[0]
        seen, over = after, ends & (mode == "NextStep")
    assert endings == {True, False}


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_sample_closes_the_vectors_that_it_makes(mode, monkeypatch):
    made = []

    def make_vector(num_envs, **arguments):
        made.append(gymnasium.vector.SyncVectorEnv([Walk] * num_envs, autoreset_mode=mode))
        return made[-1]

    spec = gymnasium.envs.registration.EnvSpec("Walk-v0", Walk, vector_entry_point=make_vector)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    sample_flow(from_gymnasium(spec.id, 2), stand_still, 10)
    assert {vector.closed for vector in made} == {True}


def test_the_time_limit_is_lifted():
    for env in ("MountainCar-v0", lambda: wrappers.ClipReward(gymnasium.make("MountainCar-v0"), -1, 1)):
        assert not np.isnan(sample_flow(from_gymnasium(env, 201), at_random(3), 2).states).any()


@pytest.mark.parametrize("env", ["CartPole-v1", "Pendulum-v1", "Blackjack-v1", hidden("FrozenLake-v1")])
@pytest.mark.parametrize("observation", ["raw", "features"])
def test_the_libraries_checkers_pass(env, observation):
    game = from_gymnasium(env, 12, aversion=0.1, axes=0)
    flow = sample_flow(game, lambda rows: [game.action_space.sample() for _ in rows], 20)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Advice on the user's own spaces.
        check_env(make_env(game, flow, observation), skip_render_check=True)
        parallel_api_test(mfg_envs.parallel_env(game, 5, observation), 30)
    single = make_env(game, flow, observation, "rgb_array")
    single.reset(seed=0)
    assert single.render().ndim == 3
    for twin in (copy.deepcopy(single), pickle.loads(pickle.dumps(single))):
        assert twin.step(game.action_space.sample())[0].shape == single.observation_space.shape


def test_finitely_many_players_feel_each_other_and_drop_out():
    env = mfg_envs.parallel_env(from_gymnasium(lambda: Walk(edge=0.0), 2, aversion=1.0, width=0.5), 40)
    env.reset(seed=0)
    places = env.state()[:, 0]
    _, rewards, ends, *_ = env.step({agent: [0.0] for agent in env.agents})
    density = gaussian_kde(places, 0.5 / places.std(ddof=1))(places)
    np.testing.assert_allclose(list(rewards.values()), 1 - density, atol=2e-3)
    assert list(ends.values()) == (places > 0).tolist() == np.isnan(env.state()[:, 0]).tolist()
    assert len(env.agents) == (places <= 0).sum()


def test_centring_leaves_staying_worth_what_it_was():
    game, statistics = from_gymnasium(lambda: Walk(edge=0.0), 4, discount=0.5), mfg_envs.RewardStatistics()
    envs = mfg_envs.centre_rewards(make_vec_env(game, num_envs=50), statistics)
    for seed in range(2):
        envs.reset(seed=seed)
        steps = [(*envs.step(np.zeros((50, 1)))[1:3], statistics.scale) for _ in range(5)]
    rewards, leaves, scale = steps[0]
    np.testing.assert_allclose(rewards * scale, np.where(leaves, -(0.5 + 0.25 + 0.125 + 0.0625), 0))


class Faulty(Walk):
    def __init__(self, place=0.0, reward=0.0, limit=99):
        self.answer, self.limit = (np.full(1, place, np.float32), reward), limit

    def reset(self, **options):
        self.time = 0
        return super().reset(**options)

    def step(self, action):
        self.time += 1
        return *self.answer, False, self.time == self.limit, {}


def with_actions(space):
    return type("Other", (Walk,), {"action_space": space})


ONE = Walk()


@pytest.mark.parametrize(
    ("env", "arguments", "reason"),
    [
        ("CartPole-v1", {"aversion": 1}, r"4 numbers.*axes=\[0\]"),
        ("CartPole-v1", {"aversion": 1, "axes": [4]}, "no axis 4"),
        ("CartPole-v1", {"axes": [0, -4]}, "twice"),
        ("CartPole-v1", {"width": 0}, "width"),
        ("CartPole-v1", {"crowd_reward": 3}, "function"),
        ("CartPol-v1", {}, "cannot make"),
        (ONE, {}, "a function that makes one"),
        (lambda: ONE, {}, "a new environment"),
        (lambda: Faulty(place=np.nan), {}, "NaN in an observation"),
        (lambda: Faulty(reward=np.nan), {}, "NaN in a reward"),
        (lambda: Faulty(limit=3), {}, "cannot be lifted.*at most 2"),
        (with_actions(spaces.MultiBinary(2)), {}, "Discrete, or a bounded Box"),
        (with_actions(spaces.Box(0, np.inf)), {}, "bounded"),
    ],
)
def test_what_cannot_work_is_refused(env, arguments, reason):
    with pytest.raises(ValueError, match=reason):
        from_gymnasium(env, 5, **arguments)


def test_a_crowd_reward_that_fails_on_an_empty_crowd_is_explained():
    game = from_gymnasium(Walk, 1, crowd_reward=lambda time, seen, actions, crowd: np.nan if not crowd.share else 0)
    env = make_env(game, Particles(np.full((2, 3, 1), np.nan), np.zeros((2, 3, 1))))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="has left"):
        env.step([0.0])


def test_the_checker_finds_an_environment_that_ignores_its_seed():
    class Unseeded(Walk):
        def reset(self, *, seed=None, options=None):
            return super().reset()

    assert not mfg_envs.check_game(from_gymnasium(Walk, 2))
    with pytest.warns(mfg_envs.GameWarning, match="same seed"):
        mfg_envs.check_game(from_gymnasium(Unseeded, 2))


def test_a_fickle_passenger_is_sampled_since_the_table_leaves_it_out():
    from gymnasium.envs.toy_text import TaxiEnv

    if not hasattr(TaxiEnv(), "fickle_passenger"):
        pytest.skip("This Gymnasium has no such passenger")
    assert isinstance(from_gymnasium(lambda: TaxiEnv(fickle_passenger=True), 0), GymnasiumGame)


@pytest.mark.parametrize("dtype", [np.int8, np.int64])
@pytest.mark.parametrize("action", [-1, 2])
def test_integers_beyond_the_actions_are_refused(action, dtype):
    envs = make_vec_env(from_gymnasium("CartPole-v1", 1), num_envs=2)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match=f"from 0 to 1; got {action}"):
        envs.step(np.array([0, action], dtype))


class Echo(gymnasium.Env):
    """It shows one observation, and pays the sum of its action."""

    def __init__(self, observation_space, action_space, observation):
        self.observation_space, self.action_space, self.observation = observation_space, action_space, observation

    def reset(self, *, seed=None, options=None):
        return self.observation, {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation, np.sum(action), False, False, {}


@pytest.mark.parametrize(
    ("arguments", "action", "row", "reward"),
    [
        ((spaces.Discrete(4, start=-2), spaces.Discrete(3, start=5), -1), 2, [0, -1], 7 - 1),
        (
            (
                spaces.Dict(a=spaces.Box(0, 1), b=spaces.Tuple([spaces.Discrete(2)])),
                spaces.Box(0, 9, (2, 2)),
                {"a": np.float32([0.5]), "b": (1,)},
            ),
            [1, 2, 3, 4],
            [0, 0.5, 0, 1],
            10 - norm.pdf(0, scale=0.1),
        ),
    ],
)
def test_other_spaces_are_flattened_and_counted_from_zero(arguments, action, row, reward):
    env = make_env(from_gymnasium(lambda: Echo(*arguments), 0, aversion=1, axes=0))
    assert env.reset(seed=0)[0].tolist() == row
    assert env.step(action)[1:3] == (pytest.approx(reward, abs=0.02), True)
