"""Masks, a crowd of actions and stationary crowds in the exact tools, against dense computations."""

import numpy as np
import pytest
from helpers import assert_same_numbers, striped
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import mfg_envs
from mfg_agents import FictitiousPlay, MirrorDescent, load_run, resume_run, solve_convex
from mfg_envs import Transition, exploitability, population_flow, uniform_policy
from mfg_envs.games import CustomGame


def random_parts(seed, states=4, actions=3):
    rng = np.random.default_rng(seed)
    legal = rng.random((states, actions)) < 0.6
    legal[np.arange(states), rng.integers(actions, size=states)] = True
    return rng.random((states, actions)), rng.dirichlet(np.ones(states), (states, actions)), legal


def masked_game(seed, horizon, junk=np.nan, form=np.asarray):
    private, moves, legal = random_parts(seed)

    def reward(time, density):
        return np.where(legal, private - mfg_envs.log_density(density)[:, None], junk)

    return CustomGame([0.25] * 4, horizon, reward, form(moves * legal[:, :, None]), 0.8, action_mask=legal)


@given(st.integers(0, 999), st.sampled_from([0, 3, None]), st.sampled_from([np.nan, -np.inf, 1e9]), st.booleans())
def test_a_mask_is_the_limit_of_a_penalty(seed, horizon, junk, is_sparse):
    private, moves, legal = random_parts(seed)
    form = (lambda dense: [sparse.csr_array(each) for each in dense.swapaxes(0, 1)]) if is_sparse else np.asarray
    game = masked_game(seed, horizon, junk, form)
    penalised = CustomGame(
        [0.25] * 4, horizon, lambda t, density: private - np.log(density)[:, None] - 1e6 * ~legal, moves, 0.8
    )
    policy = striped(game)
    flow = population_flow(game, policy)
    assert exploitability(game, policy) == pytest.approx(exploitability(penalised, policy), abs=1e-12)
    np.testing.assert_array_equal(mfg_envs.best_response(game, flow), mfg_envs.best_response(penalised, flow))
    for evaluated in (None, policy):
        expected = np.where(legal, mfg_envs.q_values(penalised, flow, evaluated), -np.inf)
        np.testing.assert_allclose(mfg_envs.q_values(game, flow, evaluated), expected)


@given(st.integers(0, 999), st.sampled_from([2, None]), st.sampled_from([None, 0.3, 1]))
def test_no_response_or_average_has_mass_on_a_masked_action(seed, horizon, step_size):
    class Careless:
        uses_model = True

        def best_response(self, env, seed):
            return np.random.default_rng(seed).dirichlet([0.1] * 3, game.shape[:2])

    game, legal = masked_game(seed, horizon), random_parts(seed)[2]
    for solver in (FictitiousPlay(game, Careless(), seed=seed, step_size=step_size), MirrorDescent(game)):
        assert not solver.run(3).policy[:, ~legal].any()


def test_where_nobody_goes_the_average_is_uniform_over_legal_actions():
    game = CustomGame([1, 0], 0, lambda t, d: [[0, 1, 2]], np.ones((2, 3, 2)) / 2, action_mask=[False, True, True])
    np.testing.assert_array_equal(FictitiousPlay(game).run(2).policy[0, 1], [0, 0.5, 0.5])


def test_the_convex_solver_keeps_to_a_mask():
    game = masked_game(0, 3).replace(log_aversion=1.0)
    assert solve_convex(game).exploitability[-1] < 1e-7


def test_a_step_takes_a_masked_action_as_the_first_legal_one():
    mask = [[[False, True, True]], [[True, True, False]]]
    game = CustomGame([1], 1, lambda time, density: [[10, 20, 30]], np.ones((1, 3, 1)), action_mask=mask)
    env, envs = mfg_envs.make_env(game), mfg_envs.make_vec_env(game, num_envs=3)
    env.reset(), envs.reset()
    assert [env.step(action)[1] for action in (0, 2)] == [20, 10]
    assert [envs.step([0, 1, 2])[1].tolist() for _ in range(2)] == [[20, 20, 30], [10, 20, 10]]


def two_actions(reward=0, **options):
    return CustomGame([1], options.pop("horizon", 1), lambda t, d: reward, np.ones((1, 2, 1)), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: two_actions(action_mask=[[[1, 1]], [[0, 0]]]), "no legal action at node 1, state 0"),
        (lambda: two_actions(action_mask=[0.5, 1]), "must hold booleans"),
        (lambda: two_actions(action_mask=[True] * 3), r"must broadcast to .*\(2, 1, 2\)"),
        (lambda: exploitability(two_actions(action_mask=[1, 0]), [[[0.5, 0.5]]] * 2), "masked action .* action 1"),
        (lambda: mfg_envs.make_env(two_actions([[0, -np.inf]])), "-inf at node 0, state 0, action 1.*action_mask"),
        (lambda: mfg_envs.best_response(two_actions(crowd_actions=True), [[1], [1]]), "reads the crowd's actions"),
        (lambda: two_actions(stationary=True), "needs horizon=None"),
        (lambda: solve_convex(two_actions(crowd_actions=True)), "reads the crowd's actions"),
        (lambda: solve_convex(two_actions(horizon=None, discount=0.5, stationary=True)), "stationary crowd"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def jam():
    """Those who drive (action 1) from state 0 get through less often the more of them there are."""

    def transition(time, crowd):
        through = 1 - 0.8 * (crowd @ [0, 1])[0]
        return [[[1, 0], [1 - through, through]], [[0, 1], [0, 1]]]

    return CustomGame([1, 0], 2, lambda t, crowd: [[0, -crowd[:, 1].sum()], [1, 1]], transition, crowd_actions=True)


def test_a_crowd_of_actions_in_rewards_and_transitions():
    game = jam()
    flow = population_flow(game, uniform_policy(game))
    waiting = np.array([1, 0.7, 0.7 * (1 - 0.5 * 0.72)])
    np.testing.assert_allclose(flow, np.stack([waiting, 1 - waiting], axis=1)[:, :, None].repeat(2, axis=2) / 2)
    # Driving costs 0.5 at each time. The best player drives at times 0 and 1.
    best = -0.5 + 0.6 * 2 + 0.4 * (-0.5 + 0.72)
    assert exploitability(game, uniform_policy(game)) == pytest.approx(best - (1 - 1.25 * waiting).sum())


@pytest.mark.parametrize("solver", [FictitiousPlay, MirrorDescent])
def test_a_joint_flow_is_stored_beside_its_marginal_and_resumes(solver, tmp_path):
    result = solver(jam()).run(2, tmp_path)
    stored = np.load(tmp_path / "result.npz")
    np.testing.assert_array_equal(stored["flow"], result.flow.sum(axis=2))
    assert (load_run(tmp_path).flow.shape, load_run(tmp_path).config["format_version"]) == ((3, 2, 2), 4)
    assert_same_numbers(resume_run(tmp_path, 4, game=jam()), solver(jam()).run(4))


def chain_game(initial, step):
    return CustomGame(initial, None, lambda time, density: 0, step, 0.9, stationary=True)


@given(st.integers(1, 7), st.integers(0, 9999), st.sampled_from([1, 1001]))
def test_the_long_run_of_periodic_and_reducible_chains(size, seed, padding):
    rng = np.random.default_rng(seed)
    targets, chances = rng.integers(size, size=(size, 2)), rng.choice([0, 0.3, 1], size)
    # Padding adds states that lead into state 0, so that both methods are tried.
    targets, chances = np.pad(targets, ((0, padding), (0, 0))), np.pad(chances, (0, padding))
    step = Transition(np.arange(size + padding)[:, None], targets, np.column_stack([chances, 1 - chances]))
    initial = np.pad(rng.dirichlet(np.ones(size + 1)), (0, padding - 1))
    game = chain_game(initial, step)
    # Staying put half of the time removes every period, and leaves the mean over time as it is.
    lazy = (np.eye(size + 1) + step.to_dense()[: size + 1, 0, : size + 1]) / 2
    expected = np.pad(initial[: size + 1] @ np.linalg.matrix_power(lazy, 2**16), (0, padding - 1))
    np.testing.assert_allclose(population_flow(game, uniform_policy(game))[0], expected, atol=1e-9)


def test_stationary_players_start_from_the_flow():
    moves = np.array([[[0.9, 0.1], [0.5, 0.5]], [[0.4, 0.6], [0.2, 0.8]]])
    rewards = np.array([[0, -0.1], [1, 0.5]])
    game = CustomGame([1, 0], None, lambda time, density: rewards, moves, 0.9, stationary=True)
    flow = population_flow(game, uniform_policy(game))
    np.testing.assert_allclose(flow, [[0.5, 0.5]])
    values = np.zeros(2)
    for _ in range(400):
        values = (rewards + 0.9 * moves @ values).max(axis=1)
    assert mfg_envs.expected_return(game, uniform_policy(game), flow) == pytest.approx(3.5)
    assert exploitability(game, uniform_policy(game)) == pytest.approx(values.mean() - 3.5)
    assert mfg_envs.make_vec_env(game, num_envs=10_000).reset(seed=0)[0][:, 1].mean() == pytest.approx(0.5, abs=0.03)


def epidemic(risk):
    return chain_game([0.9, 0.1], lambda time, density: [[[1 - risk(density[1]), risk(density[1])]], [[0.3, 0.7]]])


def test_transitions_that_follow_a_stationary_crowd():
    endemic = epidemic(lambda ill: 0.8 * ill)
    assert population_flow(endemic, uniform_policy(endemic))[0, 1] == pytest.approx(1 - 0.3 / 0.8, rel=1e-10)
    swinging = epidemic(lambda ill: (1 - ill) ** 8)
    ill = population_flow(swinging, uniform_policy(swinging))[0, 1]
    assert (1 - ill) ** 9 == pytest.approx(0.3 * ill, rel=1e-10)
    with pytest.raises(ValueError, match="No stationary crowd was found"):
        exploitability(epidemic(lambda ill: float(ill < 0.5)), [[[1], [1]]])
