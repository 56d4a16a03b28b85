"""The social optimum, tolls, temperatures and several equilibria."""

import copy
import pickle

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import WindyRing, assert_same_numbers, striped
from hypothesis import given, settings, strategies
from scipy.optimize import minimize
from scipy.special import entr, logsumexp, softmax

import mfg_agents
import mfg_envs
from mfg_agents import find_equilibria, load_run, price_of_anarchy, resume_run, social_optimum, solve
from mfg_envs import Game, ScenarioGraph, make_game, make_planner_env
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.welfare import tolls_at
from mfg_envs.games import SIS, BeachBar, Charging, CustomGame, Routing


def one_choice(reward):
    return CustomGame([1], 0, lambda _, crowd: [reward(crowd[0])], np.ones((1, 2, 1)), crowd_actions=True)


def welfare(game, policy):
    return mfg_envs.expected_return(game, policy, mfg_envs.population_flow(game, policy))


@pytest.mark.parametrize(
    ("game", "equilibrium", "optimum"),
    [
        (one_choice(lambda p: [-1, -p[1]]), -1, -0.75),
        (Routing(), -3.75, -3.5),
        (SIS(horizon=10), -5.436823, -4.679342),
        (SIS(), -23.756468, -15.615247),
    ],
)
def test_known_welfares(game, equilibrium, optimum):
    found = price_of_anarchy(game, tries=4)
    assert found == pytest.approx((equilibrium, optimum, equilibrium / optimum), rel=2e-4)
    assert found.optimum == pytest.approx(optimum, abs=1e-6)


def test_pigous_toll():
    best = social_optimum(one_choice(lambda p: [-1, -p[1]]))
    np.testing.assert_allclose(best.tolls, [[[0, 0.5]]], atol=1e-6)


@pytest.mark.parametrize("coarse", [np.float32, lambda rewards: np.round(rewards, 6)])
@pytest.mark.parametrize("slope", [1, 1.5])
@pytest.mark.filterwarnings("ignore:The tolerance")
def test_rounded_rewards_give_pigous_optimum(coarse, slope):
    best = social_optimum(one_choice(lambda p: coarse([-1, -slope * p[1]])))
    assert (best.policy[0, 0, 1], best.tolls[0, 0, 1]) == pytest.approx((0.5 / slope, 0.5), abs=2e-3)


@pytest.mark.parametrize("coarse", [lambda r: r - 1e12, lambda r: r - 1e14, lambda r: r.round(3), lambda r: r.round(1)])
def test_an_optimum_that_rounding_hides_has_not_converged(coarse, monkeypatch):
    monkeypatch.setattr("mfg_agents.solvers.optimum._MOST_STEPS", 20)
    with pytest.warns(mfg_envs.GameWarning, match="rounding in the rules"):
        assert social_optimum(one_choice(lambda p: coarse(np.array([-2 * p[0], -1]))), tries=2).converged is False


def test_the_susceptible_keep_distance_for_28_days():
    np.testing.assert_array_equal(social_optimum(SIS()).policy[:, 0, 1], np.arange(51) <= 27)


def test_the_ratio_needs_one_sign():
    assert np.isnan(price_of_anarchy(one_choice(lambda p: [-0.1, 0.9 - p[1]]), tries=4).ratio)
    assert price_of_anarchy(one_choice(lambda p: [3 * p[0], 2]), tries=8) == pytest.approx((2, 3, 1.5))


def test_chargings_optimum_is_the_equilibrium_at_twice_the_slope():
    game = Charging(horizon=3, capacity=4, recombine=False)
    steeper = Charging(**game.arguments() | {"slope": 2 * game.arguments()["slope"]})
    assert social_optimum(game).welfare == pytest.approx(welfare(game, solve(steeper, 1e-10).policy), abs=1e-7)


@pytest.mark.parametrize("horizon", [4, None])
def test_a_logarithmic_aversion_needs_no_toll(horizon):
    beach = BeachBar(n_states=8, horizon=horizon, discount=0.8, attraction=30.0)
    game = CustomGame(
        beach.initial, horizon, lambda t, density: beach.reward(np.array([t]), density[None])[0],
        beach.transition(0, None, beach.initial), 0.8,
    )  # fmt: skip
    best = social_optimum(game, tries=2)
    assert best.converged
    assert best.tolls.max() < 1e-4
    assert best.welfare == pytest.approx(solve(beach, 1e-9).welfare, abs=1e-6)


class Tangled(Game):
    """Two populations on a tree, with masks, and a crowd in the rewards and the transitions."""

    def __init__(self, seed, crowd_actions):
        rng, cells = np.random.default_rng(seed), 8 if crowd_actions else 4
        graph = ScenarioGraph.grow(
            2, (), lambda t, past: [(p, z, (*past, z)) for z, p in enumerate([1] if t else [0.3, 0.7])]
        )
        options = {"crowd_in_transitions": True, "populations": ("a", "b"), "crowd_actions": crowd_actions}
        super().__init__(rng.dirichlet(np.ones(4) * 3), 2, graph, 0.9, **options)
        self.own, self.effect = rng.normal(size=(5, 4, 2)), 2 * rng.normal(size=(cells, 4, 2))
        self.logits, self.pull = rng.normal(size=(2, 4, 2, 4)), 3 * rng.normal(size=(4, 2, 4, cells))

    def action_mask(self):
        return np.array([[1, 1], [1, 1], [1, 1], [1, 0]], dtype=bool)

    def reward(self, nodes, flow):
        return self.own[nodes] + np.sin(np.tensordot(flow.reshape(len(flow), -1), self.effect, 1))

    def transition(self, node, shock, density):
        same_block = np.kron(np.eye(2), np.ones((2, 2)))[:, None]
        weights = np.exp(self.logits[shock] + self.pull @ density.ravel()) * same_block
        return weights / weights.sum(axis=2, keepdims=True)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(strategies.integers(0, 10**6), strategies.booleans())
def test_nothing_nearby_is_better_and_the_tolls_hold_it(seed, crowd_actions):
    game = Tangled(seed, crowd_actions)
    best = social_optimum(game, tries=3)

    def loss(first):
        shares = np.c_[first.reshape(5, 3), np.ones(5)]
        return -welfare(game, np.stack([shares, 1 - shares], axis=2))

    start = best.policy[:, :3, 0].ravel()
    bounds = list(zip(np.maximum(start - 0.02, 0), np.minimum(start + 0.02, 1), strict=True))
    assert -minimize(loss, start, bounds=bounds, options={"maxiter": 5}).fun <= best.welfare + 1e-6
    assert best.welfare == pytest.approx(welfare(game, best.policy))
    assert best.welfare >= best.metrics["equilibrium_welfare"][-1] - 1e-9
    gain = mfg_envs.exploitability(game.with_tolls(best.tolls), best.policy)
    assert gain == pytest.approx(best.exploitability[-1], abs=1e-12)
    assert gain < 1e-5


def test_routings_own_derivatives_agree_with_differences():
    roads = Routing(
        ["1 2 900 5 6 0.15 4", "1 3 600 2 3 0.15 4", "3 2 600 2 2 0.15 4"], ["Origin 1", "2 : 1500; 3 : 90"]
    )
    plain = CustomGame(
        roads.initial, 0, lambda _, crowd: roads.reward(np.zeros(1, int), crowd[None])[0],
        np.eye(2)[:, None].repeat(2, axis=1), crowd_actions=True, action_mask=roads.action_mask(),
    )  # fmt: skip
    np.testing.assert_allclose(social_optimum(roads).tolls, social_optimum(plain).tolls, atol=1e-4)


@pytest.mark.parametrize("reader, read", [(None, None), (0, 32), (32, 0), (5, 4)])
@pytest.mark.parametrize("empty", [[], [4, 32]])
def test_tolls_take_few_calls_only_where_each_reward_reads_its_own_state(reader, read, empty):
    weights, calls = np.diag(np.linspace(1, 2, 33)), []
    if reader is not None:
        weights[reader, read] = 0.5
    start = np.linspace(1, 3, 33)
    start[empty] = 0
    start /= start.sum()
    game = CustomGame(start, 0, lambda _, crowd: calls.append(1) or -(weights @ crowd)[:, None], np.eye(33)[:, None])
    mdp = FrozenMDP.at_own_flow(game, policy := mfg_envs.uniform_policy(game))
    calls.clear()
    costs = start @ weights
    np.testing.assert_allclose(tolls_at(mdp, policy).ravel(), costs - costs.min(), atol=1e-6)
    assert (len(calls) < 33) == (reader is None or not start[reader])


def test_what_has_no_optimum_is_refused():
    for game, reason in ((make_game("Aiyagari-v0"), "stationary"), (make_game("Execution-v0"), "finite game")):
        for ask in (social_optimum, price_of_anarchy):
            with pytest.raises(ValueError, match=reason):
                ask(game)
    with pytest.raises(ValueError, match="marginal_costs"):
        social_optimum(CustomGame(np.full(900, 1 / 900), 3000, lambda _, d: -d, np.eye(900)[:, None]))


def test_tolls_are_paid_everywhere_and_count_in_no_welfare(tmp_path):
    game = SIS(horizon=4)
    tolls, policy = np.random.default_rng(0).random(game.shape), striped(game)
    taxed, flow = game.with_tolls(tolls), mfg_envs.population_flow(game, policy)
    paid = (flow[:, :, None] * policy * tolls).sum()
    for each in (taxed, copy.deepcopy(taxed), pickle.loads(pickle.dumps(taxed)), taxed.with_initial(game.initial)):
        assert welfare(each, policy) == pytest.approx(welfare(game, policy) - paid)
    assert welfare(taxed.with_tolls(-tolls), policy) == pytest.approx(welfare(game, policy))
    steps = []
    for env in (mfg_envs.make_env(each) for each in (game, taxed)):
        (_, state), _ = env.reset(seed=0)
        steps.append(env.step(1)[1])
    assert steps[0] - steps[1] == pytest.approx(tolls[0, state, 1])

    whole = mfg_agents.FictitiousPlay(taxed, mfg_agents.QLearningAgent(steps=200)).run(3)
    mfg_agents.FictitiousPlay(taxed, mfg_agents.QLearningAgent(steps=200)).run(2, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 3), whole)
    stored = load_run(tmp_path)
    np.testing.assert_array_equal(stored.tolls, tolls)
    assert stored.welfare == pytest.approx(welfare(game, stored.policy))
    assert stored.metrics["return"][-1] == pytest.approx(stored.welfare - stored.metrics["tolls_paid"][-1])
    seeing = solve(taxed, sees_crowd=True, max_sweeps=4)
    assert seeing.welfare == pytest.approx(welfare(game, seeing.tabulate(game)))


def test_the_optimum_of_a_tolled_game_is_that_of_the_game():
    game = SIS(horizon=10)
    taxed = game.with_tolls(np.random.default_rng(0).random(game.shape))
    best = social_optimum(taxed)
    assert best.welfare == pytest.approx(-4.679342, abs=1e-6)
    assert mfg_envs.exploitability(taxed.with_tolls(best.tolls), best.policy) < 1e-6


@pytest.mark.parametrize("tolls", [np.ones(3), np.ones((5, 2, 3)), np.full((5, 2), np.nan)])
def test_bad_tolls_are_refused(tolls):
    with pytest.raises(ValueError, match="tolls must"):
        SIS(horizon=4).with_tolls(tolls)


def test_the_regularised_equilibrium_of_the_epidemic():
    result = solve(SIS(horizon=20), temperature=0.3)
    np.testing.assert_allclose(result.policy[[0, 10], 0, 0], [0.17021190, 0.50717426], atol=1e-8)
    assert result.converged
    assert result.metrics["plain_exploitability"][-1] == pytest.approx(
        mfg_envs.exploitability(SIS(horizon=20), result.policy)
    )


def test_the_regularised_certificate_is_the_gain_of_the_soft_response():
    game, temperature = SIS(horizon=3), 0.4
    policy = striped(game)
    flow, best, own = mfg_envs.population_flow(game, policy), np.zeros(2), np.zeros(2)
    for time in reversed(range(4)):
        reward = game.reward(np.array([time]), flow[[time]])[0]
        step = mfg_envs.transition.as_transition(game.transition(time, None, flow[time]), None)
        ahead = [(step.probabilities[step.law] * each[step.successors]).sum(axis=1)[step.row] for each in (best, own)]
        best = temperature * logsumexp((reward + ahead[0]) / temperature, axis=1)
        own = (policy[time] * (reward + ahead[1]) + temperature * entr(policy[time])).sum(axis=1)
    logged = mfg_agents.AutoSolver(game, initial_policy=policy, temperature=temperature).measure()
    assert logged["exploitability"] == pytest.approx(game.initial @ (best - own))


@pytest.mark.parametrize("game", [make_game("Aiyagari-v0", n_wealth=12, discount=0.8), Routing(), Tangled(0, True)])
@pytest.mark.filterwarnings("ignore::mfg_envs.GameWarning")
def test_a_temperature_on_other_kinds_of_game(game):
    result = solve(game, temperature=0.5)
    assert result.converged
    assert (result.policy > 0).sum() == (mfg_envs.uniform_policy(game) > 0).sum() or game.horizon is None
    if game.horizon == 0:
        np.testing.assert_allclose(
            result.policy, softmax(mfg_envs.q_values(game, result.flow) / 0.5, axis=2), atol=1e-7
        )


@pytest.mark.parametrize("seed", range(4))
def test_all_three_equilibria_of_the_coordination_game(seed):
    found = find_equilibria(one_choice(lambda p: [3 * p[0], 2]), seed=seed)
    by_share = sorted((each.policy[0, 0, 0], each.welfare, each.stable) for each in found)
    np.testing.assert_allclose(by_share, [(0, 2, True), (2 / 3, 2, False), (1, 3, True)], atol=1e-6)


def test_liking_crowds_is_not_monotone():
    game = BeachBar(n_states=4, horizon=2, aversion=-1, attraction=0.5)
    found = find_equilibria(game)
    assert len(found) >= 5
    assert max(mfg_envs.exploitability(game, each.policy) for each in found) < 1e-6
    assert price_of_anarchy(game).equilibrium == found[-1].welfare < found[0].welfare


def test_a_search_that_is_cut_short_keeps_what_it_found(mfg, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("mfg_agents.solvers.equilibria._by_newton", interrupt)
    assert mfg("solve", "SIS-v0", "--game-args", "horizon=3", "--all", "--out", "all")[0] == 130
    assert mfg("resume", "all/1")[0] == 0
    assert (load_run("all/1").stable, load_run("all/1").converged) == (True, True)
    assert "| 1 |" in (tmp_path / "all/equilibria.md").read_text()


def test_a_folder_that_cannot_be_written_is_refused_before_the_search(mfg, tmp_path, monkeypatch):
    monkeypatch.setattr(mfg_agents.AutoSolver, "play_round", None)
    (tmp_path / "all/.equilibria.md.tmp").mkdir(parents=True)  # Permissions would not stop an administrator.
    status, _, error = mfg("solve", "SIS-v0", "--all", "--out", "all")
    assert (status != 0, "equilibria.md" in error) == (True, True)


def test_one_equilibrium_is_found_once():
    (mixed,) = find_equilibria(one_choice(lambda p: [-p[0], -2 * p[1]]), tries=6)
    assert mixed.stable
    assert len(find_equilibria(one_choice(lambda p: [1, 1]), tries=6)) == 1


@pytest.mark.parametrize("game", [SIS(horizon=4), WindyRing(3, 2), Charging(horizon=2, capacity=4, recombine=False)])
@pytest.mark.filterwarnings("ignore:.*not having a spec")
def test_the_planner_passes_the_checkers_and_earns_the_welfare(game):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    env = make_planner_env(game)
    check_env(env)
    check_for_sb3(env)
    rule = np.random.default_rng(0).uniform(-1, 1, env.action_space.shape)
    table = env.tabulate(lambda observation: rule * observation[-1])
    returns = []
    for episode in range(300 if game.scenarios.has_common_noise else 2):
        (observation, _), total, is_over = env.reset(seed=episode), 0.0, False
        while not is_over:
            observation, reward, is_over, _, _ = env.step(rule * observation[-1])
            total += reward
        returns.append(total)
    assert np.mean(returns) == pytest.approx(welfare(game, table), abs=1e-9 + 5 * np.std(returns) / np.sqrt(300))


def test_the_planner_plays_probabilities_as_they_are():
    game = SIS(horizon=2)
    np.testing.assert_allclose(make_planner_env(game).tabulate(lambda _: [0.2, 0.8, 1, 0])[1], [[0.2, 0.8], [1, 0]])


def test_a_table_is_no_planner():
    with pytest.raises(ValueError, match="planner must be"):
        make_planner_env(SIS(horizon=2)).tabulate(np.ones((3, 2, 2)))


@pytest.mark.parametrize("name", ["PPO", "SAC"])
def test_stock_learners_train_a_planner(name):
    import stable_baselines3

    env, options = make_planner_env(SIS(horizon=3)), {"n_steps": 64} if name == "PPO" else {"learning_starts": 60}
    table = env.tabulate(getattr(stable_baselines3, name)("MlpPolicy", env, **options).learn(64))
    assert welfare(env.game, table) <= social_optimum(env.game).welfare + 1e-9


def test_the_commands(mfg, tmp_path):
    small = ("SIS-v0", "--game-args", "horizon=10")
    status, output, _ = mfg("solve", *small, "--optimum", "--out", "best")
    assert (status, "-4.679342" in output, "may be local" in output) == (0, True, True)
    assert "regularised game" in mfg("solve", *small, "--temperature", "0.3", "--out", "warm")[1]
    for run in ("best", "warm"):
        assert mfg("resume", run)[0] == mfg("export", run)[0] == 0
        assert "for the game itself" in mfg("evaluate", run, "--skip", "sampled", "true-flow")[1]
    assert mfg("plot", "best")[0] == 0
    assert {"tolls.png", "anarchy.png"} <= {each.name for each in (tmp_path / "best/plots").iterdir()}
    tolls = np.genfromtxt(tmp_path / "best/tables/tolls.csv", delimiter=",", skip_header=1)[:, -1]
    np.testing.assert_array_equal(tolls, load_run(tmp_path / "best").tolls.ravel())

    (tmp_path / "meet.py").write_text(
        "from mfg_envs.games import CustomGame\n"
        "game = CustomGame([1], 0, lambda _, c: [[3 * c[0, 0], 2]], [[[1], [1]]], crowd_actions=True)"
    )
    status, output, _ = mfg("solve", "meet.py:game", "--all", "--out", "all")
    assert (status, output.count("| yes |"), output.count("| no |")) == (0, 2, 1)
    stored = sorted((round(run.welfare, 4), run.stable) for run in map(load_run, tmp_path.glob("all/[1-9]")))
    assert stored == [(2, False), (2, True), (3, True)]
    assert mfg("solve", "meet.py:game", "--all", "--out", "all")[0] == 2
    for flags in (("--all", "--optimum"), ("--optimum", "--temperature", "1"), ("--tries", "3")):
        status, _, error = mfg("solve", *small, *flags)
        assert (status, "cannot go with" in error) == (2, True)


def test_a_statistic_named_welfare_leaves_the_optimums_own():
    game = CustomGame(
        [1], 0, lambda _, crowd: -crowd * [1, 2], np.ones((1, 2, 1)), crowd_actions=True,
        statistics=lambda *_: {"welfare": 7.0},
    )  # fmt: skip
    result = social_optimum(game, tries=1)
    assert (result.welfare, result.metrics["statistic_welfare"][-1]) == pytest.approx((-2 / 3, 7))
    assert mfg_agents.plot(result, "statistics").axes[0].get_lines()[0].get_ydata()[-1] == 7
    assert solve(game).metrics["welfare"][-1] == 7


def test_several_populations_are_drawn_with_a_temperature_and_at_the_optimum():
    game = mfg_envs.games.PredatorPrey(3, 2)
    for result in (solve(game, temperature=1), social_optimum(game, 0.1, tries=1)):
        assert f"in the {result.scoring.game} game" in mfg_agents.plot(result).axes[0].get_lines()[0].get_label()
