"""A user's own outer loop, whose policy is a function, on every kind of game."""

import copy

import numpy as np
import pytest
import torch
from continuous_games import Drift
from helpers import EXAMPLES, WindyRing, assert_same_numbers

import mfg_envs
from mfg_agents import (
    ExactDensity,
    FictitiousPlay,
    MirrorDescent,
    MonteCarloDensity,
    QLearningAgent,
    SB3Agent,
    SelfPlay,
    Solver,
    load_run,
    resume_run,
    tabulate,
)
from mfg_agents.recipes.user_code import load_source
from mfg_envs import make_game


class Leaning(Solver):
    """Each round it samples 2 steps of 8 players, and leans a little further towards the last action."""

    def __init__(self, game, starts=None, seed=0, exact=False):
        super().__init__(game, seed, starts=starts, observation="no-crowd")
        self.exact, self.lean, self.policy = exact, 0.0, self.act

    def act(self, observations):
        assert self.observation_space.contains(observations[0])
        weights = np.ones((len(observations), self.action_space.n))
        weights[:, -1] += self.lean
        return weights / weights.sum(axis=1, keepdims=True)

    def play_round(self):
        envs = self.make_envs(self.policy, 8, **({"density": ExactDensity()} if self.exact else {"players": 50}))
        rewards = [envs.step(envs.action_space.sample())[1] for _ in range(2)]
        self.lean += 1 + abs(np.tanh(np.mean(rewards)))

    def state_dict(self):
        return {"lean": self.lean}

    def load_state_dict(self, state):
        self.lean = state["lean"]


def beach():
    return make_game("BeachBar-v0", n_states=6, horizon=3)


def simulator():
    return load_source(f"{EXAMPLES}/beach_simulator.py:BeachSimulator")(n_states=4, horizon=2)


KINDS = {"finite": (beach, None), "simulator": (lambda: simulator, None), "continuous": (Drift, None)}
KINDS["many starts"] = (beach, "bumps")


@pytest.mark.parametrize("kind", KINDS)
def test_it_counts_its_steps_keeps_a_budget_and_resumes(kind, tmp_path):
    make, starts = KINDS[kind]
    whole = Leaning(make(), starts).run(50, budget=30)
    assert whole.metrics["env_steps"].tolist() == [0, 16, 32]
    assert whole.metrics["density_steps"][0] == 0
    assert (whole.metrics["density_steps"][-1] == 0) == (kind == "many starts")
    Leaning(make(), starts).run(1, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 2, solver=Leaning, game=make()), whole)


def test_a_finite_run_stores_the_function_s_own_table():
    solver = Leaning(beach())
    result = solver.run(2)
    table = np.broadcast_to(np.array([1, 1, 1 + solver.lean]) / (3 + solver.lean), beach().shape)
    np.testing.assert_allclose(result.policy, table)
    assert result.exploitability[-1] == pytest.approx(mfg_envs.exploitability(beach(), table))


def test_with_starts_the_scores_and_the_policy_are_the_function_s(tmp_path):
    solver = Leaning(beach(), "bumps")
    solver.run(2, tmp_path)
    result = load_run(tmp_path)
    table = np.broadcast_to(np.array([1, 1, 1 + solver.lean]) / (3 + solver.lean), beach().shape)
    games = [beach().with_initial(start) for start in result.test_starts]
    assert result.exploitability[-1] == pytest.approx(np.mean([mfg_envs.exploitability(g, table) for g in games]))
    with pytest.raises(ValueError, match="solver="):
        result.tabulate(beach())
    np.testing.assert_allclose(resume_run(tmp_path, solver=Leaning).tabulate(beach()), table)


def test_on_a_continuous_game_the_crowd_draws_from_the_probabilities():
    solver = Leaning(Drift(noise=0.0))
    solver.lean = 5.0  # The mean step is 6/8 − 1/8.
    result = solver.run(0)
    envs = solver.make_envs(solver.policy, 4, players=4000)
    rewards = [envs.step(np.ones(4, dtype=int))[1][0] for _ in range(3)]
    np.testing.assert_allclose(rewards, -0.625 * np.arange(3), atol=0.08)
    assert result.own_flow.states[2].mean() == pytest.approx(1.25, abs=0.2)


@pytest.mark.parametrize("exact", [True, False])
def test_the_players_meet_the_policy_s_own_crowd_where_it_moves_them(exact):
    game = WindyRing(horizon=2)
    solver = Leaning(game)
    options = {"density": ExactDensity()} if exact else {"players": 40_000}
    flow = solver.make_envs(solver.policy, **options).unwrapped.flow
    truth = mfg_envs.population_flow(game, mfg_envs.uniform_policy(game))
    np.testing.assert_allclose(flow, truth, atol=1e-12 if exact else 0.06)


@pytest.mark.parametrize("name", ["BeachBar-v0", "PredatorPrey-v0"])
def test_a_small_sample_leaves_no_state_empty(name):
    solver = Leaning(make_game(name, horizon=2))
    flow = solver.make_envs(solver.policy, players=30).unwrapped.flow
    assert flow.min() == pytest.approx(1 / (31 * flow.shape[1]), rel=0.95)
    np.testing.assert_allclose(flow.sum(axis=1), 1)


def test_flows_from_the_model_are_logged_as_such():
    metrics = Leaning(beach(), exact=True).run(2).metrics
    assert metrics["exact_flows"].tolist() == [0, 1, 2]
    assert not metrics["density_steps"].any()
    assert "exact_flows" not in Leaning(beach()).run(2).metrics
    assert "exact_flows" not in Leaning(beach(), "bumps", exact=True).run(1).metrics


def test_a_copy_of_the_environments_counts_too():
    solver = Leaning(beach())
    twin = copy.deepcopy(solver.make_envs(solver.policy, 5))
    twin.step(twin.action_space.sample())
    assert solver.run(0).metrics["env_steps"][0] == 5


def test_a_function_gets_the_masks_if_it_asks_and_may_return_actions():
    game = make_game("Charging-v0", horizon=2, capacity=4, recombine=False)
    solver = Leaning(game)
    solver.policy = lambda observations, action_masks: action_masks.shape[1] - 1 - action_masks[:, ::-1].argmax(axis=1)
    legal = mfg_envs.uniform_policy(game) > 0
    np.testing.assert_array_equal(solver.run(0).policy.argmax(axis=2), legal.sum(axis=2) - 1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_function_of_the_wrong_shape_is_refused(kind):
    make, starts = KINDS[kind]
    solver = Leaning(make(), starts)
    solver.policy = lambda observations: np.ones((len(observations), 7))
    with pytest.raises(ValueError, match="shape"):
        solver.run(0)


def test_players_and_a_density_exclude_each_other():
    solver = Leaning(beach())
    with pytest.raises(ValueError, match="not both"):
        solver.make_envs(solver.policy, players=9, density=ExactDensity())


def test_no_crowd_does_not_change_with_the_crowd():
    game = Drift()
    seen = []
    for action in (0, 2):
        flow = mfg_envs.sample_flow(game, lambda rows, action=action: np.full(len(rows), action), 100, 0)
        env = mfg_envs.make_env(game, flow, observation="no-crowd")
        env.reset(seed=0)
        seen.append(env.step(1)[0])
    np.testing.assert_array_equal(*seen)


def test_self_play_from_the_game_s_own_start_is_fixed_point_iteration():
    game = beach()
    response = mfg_envs.best_response(game, mfg_envs.population_flow(game, mfg_envs.uniform_policy(game)))
    result = SelfPlay(game, starts=None).run(1)
    assert result.exploitability[1] == pytest.approx(mfg_envs.exploitability(game, response))
    assert SelfPlay(simulator, QLearningAgent(steps=200), starts=None).run(1).scoring.is_bound


def test_model_free_mirror_descent_learns_on_a_simulator():
    game = make_game("BeachBar-v0", n_states=4, horizon=2)
    solver = MirrorDescent(simulator, rate=0.3, steps=1000, density=MonteCarloDensity(200))
    for _ in range(15):  # Without scores, each of which trains an agent of its own.
        with solver.ledger.next_round():
            solver.play_round()
    uniform = mfg_envs.exploitability(game, mfg_envs.uniform_policy(game))
    assert mfg_envs.exploitability(game, solver.policy) < uniform / 2


def test_the_commands_ask_for_the_solver_only_where_they_need_its_function(mfg, refused):
    solver = f"{__file__}:Leaning"
    game = ("BeachBar-v0", "--game-args", "n_states=6", "horizon=3")
    status, _, _ = mfg(
        "train", *game, "--solver", solver, "--solver-args", "starts=bumps", "--iterations", 1, "--out", "r"
    )
    assert status == 0
    assert "--solver" in refused("evaluate", "r")
    assert "mean exploitability" in mfg("evaluate", "r", "--solver", solver)[1]
    assert mfg("plot", "r")[0] == mfg("export", "r")[0] == 0


def test_in_self_play_ppo_moves_gently_and_does_not_see_the_flow():
    game = make_game("BeachBar-v0", n_states=16, horizon=5, attraction=2.0)
    result = SelfPlay(game, SB3Agent("PPO"), starts=None).run(4)
    assert result.config["agent"]["arguments"]["observation"] == "no-crowd"
    # A whole best response would be about twenty times as exploitable as the uniform policy.
    assert result.exploitability.max() < 2 * result.exploitability[0]


@pytest.mark.parametrize("starts", [None, "bumps"])
def test_an_agent_has_the_defaults_of_the_solver_that_runs_it(starts):
    def settings(solver):
        return solver.run(0).config["agent"]["arguments"]

    gentle = settings(SelfPlay(beach(), SB3Agent("PPO"), None))
    fresh = FictitiousPlay(beach(), SB3Agent("PPO"), starts=starts)
    first = SelfPlay(beach(), agent := SB3Agent("PPO"), None)
    second = FictitiousPlay(beach(), agent, starts=starts)
    assert second.observation_space == fresh.observation_space
    assert settings(second) == settings(fresh) != gentle
    assert settings(first) == gentle
    first.agent = SB3Agent("PPO")
    assert settings(first) == gentle


@pytest.mark.parametrize("kind", KINDS)
def test_a_bare_torch_network_is_refused_with_a_remedy(kind):
    make, starts = KINDS[kind]
    solver = Leaning(make(), starts)
    network = torch.nn.Sequential(torch.nn.Linear(solver.observation_space.shape[0], solver.action_space.n))
    solver.policy = network
    for use in (
        lambda: solver.run(0),
        lambda: tabulate(mfg_envs.make_env(beach()), network),
        lambda: mfg_envs.exploitability_bounds(beach(), network),
    ):
        with pytest.raises(ValueError, match="takes tensors"):
            use()
    solver.policy = lambda rows: network(torch.tensor(rows).float()).softmax(-1).detach().numpy()
    solver.make_envs(solver.policy, 2, players=20).close()


def test_the_simulators_that_sample_a_crowd_are_closed():
    still_open = []

    def make():
        env = simulator()
        still_open.append(env)
        env.close = lambda: still_open.remove(env)
        return env

    solver = Leaning(make)
    solver.make_envs(solver.policy, 2, players=20).close()
    before = len(still_open)
    solver.make_envs(solver.policy, 2, players=20).close()
    assert len(still_open) == before


@pytest.mark.parametrize("kind", ["finite", "simulator", "many starts"])
def test_a_function_that_draws_its_actions_is_not_scored_by_one_draw(kind):
    make, starts = KINDS[kind]
    solver, rng = Leaning(make(), starts), np.random.default_rng(0)
    solver.policy = lambda observations: rng.integers(3, size=len(observations))
    with pytest.raises(ValueError, match="draws its actions"):
        solver.run(0)


def test_a_round_that_reads_the_measured_flow_is_logged_as_reading_the_model():
    def read(solver):
        return {"mass": solver.flow.sum()}

    assert type("Reads", (Leaning,), {"play_round": read})(beach()).run(3).metrics["exact_flows"].tolist() == [
        0,
        0,
        1,
        2,
    ]
    assert "exact_flows" not in type("Logs", (Leaning,), {"metrics": read})(beach()).run(3).metrics


def test_a_solver_s_own_count_hides_no_counted_step():
    solver = type("Counts", (Leaning,), {"metrics": lambda _: {"env_steps": 20}})(beach())
    assert solver.run(3).metrics["env_steps"].tolist() == [20, 20, 32, 48]


def test_with_starts_an_observation_s_name_is_read_as_on_any_game():
    def space(name):
        solver = Leaning.__new__(Leaning)
        Solver.__init__(solver, beach(), starts="bumps", observation=name)
        return solver.observation_space

    assert space("No_Crowd") == space("no-crowd") != space("crowd")
    with pytest.raises(ValueError, match="Did you mean no-crowd"):
        space("nocrowd")
