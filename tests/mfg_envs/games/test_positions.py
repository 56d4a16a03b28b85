"""A crowd on a function of the environment, which no policy sees."""

import csv
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TransformObservation
from scipy.stats import norm

import mfg_agents
import mfg_envs
from mfg_envs import make_env, make_vec_env, sample_flow, score_policy
from mfg_envs.continuous.density import Density
from mfg_envs.games import from_gymnasium


class Blind(gymnasium.Env):
    """A player stands in one of three cells, and sees nothing. An action that names its cell pays `prize`."""

    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(3)

    def __init__(self, prize=0.0):
        self.prize = prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = int(self.np_random.choice(3, p=[0.5, 0.3, 0.2]))
        return 0, {}

    def step(self, action):
        return 0, self.prize * (action == self.cell), False, False, {}


def first_action(rows):
    assert rows.shape[1] == 2
    return np.zeros(len(rows), dtype=int)


@pytest.mark.parametrize(
    ("position", "peak"),
    [
        (lambda env: env.cell, 1),
        (lambda env: (env.cell % 2, env.cell // 2, -7, 10**9), 1),
        (lambda env: 5.0 * env.cell, norm.pdf(0, scale=0.1)),
        (lambda env: (5.0 * env.cell, 1), norm.pdf(0, scale=0.1) ** 2),
    ],
)
def test_the_aversion_is_that_of_the_closed_form(position, peak):
    game = pickle.loads(pickle.dumps(from_gymnasium(Blind, 1, aversion=2 / peak, position=position)))
    assert score_policy(game, first_action, 400, 2).earned == pytest.approx(-2 * 2 * (0.25 + 0.09 + 0.04), abs=0.2)
    flow = sample_flow(game, first_action, 200)
    envs = make_vec_env(game, flow, 20)
    assert envs.reset(seed=0)[0].shape == (20, 2)
    shares = (envs.episodes.states[:, None] == flow.states[0]).all(axis=2).mean(axis=1)
    assert envs.step(np.zeros(20, dtype=int))[1] == pytest.approx(-2 * shares, rel=5e-3)


def test_a_deviator_does_not_see_the_position():
    """It names the last number that it is given. Where that is its cell, it gains 0.5 at each of two times."""

    def gain(game):
        return score_policy(game, first_action, 300, 2, response=lambda rows: rows[:, -1].astype(int)).gain

    seeing = from_gymnasium(lambda: TransformObservation(env := Blind(1.0), lambda _: env.cell, spaces.Discrete(3)), 1)
    assert gain(seeing) == pytest.approx(1, abs=0.4)
    assert gain(from_gymnasium(lambda: Blind(1.0), 1, position=lambda env: env.cell)) < 0.4


def test_the_rules_get_positions_and_players_get_observations():
    def reward(time, cells, actions, crowd):
        assert (cells.dtype.kind, crowd.positions.shape, set(crowd.observations)) == ("i", (30, 2), {0})
        return 30 * crowd.density_at(cells)

    game = from_gymnasium(Blind, 1, crowd_reward=reward, position=lambda env: (env.cell, 4))
    players = mfg_envs.parallel_env(game, 30, "features", render_mode="rgb_array")
    seen, _ = players.reset(seed=0)
    assert len(np.unique(list(seen.values()), axis=0)) == 1
    cells = players.state()[:, 1].astype(int)
    assert list(players.step(dict.fromkeys(seen, 0))[1].values()) == pytest.approx(np.bincount(cells)[cells])
    assert players.render().ndim == 3


@pytest.mark.parametrize(
    ("position", "message"),
    [
        (3, "must be a function"),
        (lambda env: env.place, "env.unwrapped"),
        (lambda env: "left", "must return a number"),
        (lambda env: ((1, 2), 3), "flat tuple"),
        (lambda env: np.nan, "must be finite"),
        (lambda env: [0] * (1 + env.cell), "the same number of coordinates"),
        (lambda env: np.zeros(4), "A position has 4 numbers"),
    ],
)
def test_a_bad_position_is_refused(position, message):
    with pytest.raises(ValueError, match=message):
        from_gymnasium(Blind, 1, aversion=1, position=position)


def test_cells_that_turn_into_floats_are_refused():
    cells = [1]
    game = from_gymnasium(Blind, 1, position=lambda env: cells[0])
    cells[0] = 1.5
    with pytest.raises(ValueError, match="Always return floats"):
        make_env(game)


@pytest.mark.parametrize(
    ("count", "axes", "spread"), [(50, 1, 30), (50, 2, 0.3), (600, 2, 0.2), (600, 2, 30), (1500, 3, 0.05)]
)
def test_a_density_with_a_stray_player_is_the_sum_of_its_kernels(count, axes, spread):
    rng = np.random.default_rng(0)
    states = rng.normal(0, spread, (2, count, axes))
    states[0, :10], states[1, 0] = np.nan, 1e6
    nodes = np.arange(60) % 2
    asked = states[nodes, 10 + np.arange(60) // 2] + rng.normal(0, 0.1, (60, axes))
    asked[0] = -1e6
    truth = np.nansum(norm.pdf(states[nodes], asked[:, None], 0.1).prod(axis=2), axis=1) / count
    assert Density(states, range(axes), 0.1).at(nodes, asked) == pytest.approx(truth, abs=2e-4 * truth.max())


def test_a_run_is_drawn_exported_and_resumed(tmp_path, mfg):
    pytest.importorskip("stable_baselines3")
    game = from_gymnasium(Blind, 1, aversion=1, position=lambda env: (env.cell, env.cell // 2))

    def solver():
        return mfg_agents.SelfPlay(game, mfg_agents.SB3Agent("PPO", steps=64), density=mfg_agents.ParticleDensity(50))

    states = solver().run(1, out=tmp_path / "run").own_flow.states
    image = mfg_agents.plot(tmp_path / "run", "flow").axes[0].images[0].get_array()
    shares = np.bincount(states[0, :, 1].astype(int)) / 50
    assert np.asarray(image) == pytest.approx(np.array([[*shares[:2], 0], [0, 0, shares[2]]]))
    assert (mfg("plot", tmp_path / "run")[0], mfg("export", tmp_path / "run")[0]) == (0, 0)
    with next(tmp_path.rglob("particles.csv")).open() as file:
        assert [float(row["position 0"]) for row in csv.DictReader(file)] == states[..., 1].ravel().tolist()
    resumed = mfg_agents.resume_run(tmp_path / "run", 2, game=game)
    assert resumed.metrics["return"].tolist() == solver().run(2).metrics["return"].tolist()
    with pytest.raises(ValueError, match="not the game"):
        mfg_agents.resume_run(tmp_path / "run", 3, game=game.replace(position=lambda env: (0, env.cell)))


def test_small_codes_in_bytes_are_told_apart():
    wrappers = pytest.importorskip("minigrid.wrappers")
    game = from_gymnasium(lambda: wrappers.ImgObsWrapper(gymnasium.make("MiniGrid-Empty-5x5-v0")), 9)
    assert np.ptp(game.feature_range, axis=1).max() < 20
