"""`LearnedModel` and its model, against the exact flows, values and exploitability."""

import gymnasium
import numpy as np
import pytest

import mfg_envs
from mfg_agents import LearnedModel, resume_run
from mfg_agents.estimators.counted_game import CountedGame, CrowdCounts
from mfg_agents.estimators.rollouts import Steps, rollouts
from mfg_agents.solvers.learned_model import _AdaGrad
from mfg_envs import InputError, make_game
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.games import BeachBar, CustomGame

GAMES = {
    "common noise": lambda: BeachBar(n_states=8, horizon=4, closing_steps=[2]),
    "moves that change with time": lambda: CustomGame(
        [0.7, 0.2, 0.1],
        4,
        lambda time, density: np.arange(3) - density,
        lambda time, density: 0.1 + 0.7 * np.eye(3)[(np.arange(3)[:, None] + np.arange(2) + time) % 3],
    ),
    "crowd in transitions": lambda: make_game("SIS-v0", horizon=6),
    "populations": lambda: make_game("PredatorPrey-v0", side=2, horizon=3),
    "masks and a crowd of actions": lambda: make_game("Charging-v0", horizon=3, capacity=4, recombine=False),
    "no horizon": lambda: BeachBar(n_states=8, horizon=None, discount=0.6),
    "stationary": lambda: make_game("Aiyagari-v0", n_wealth=5, max_wealth=4.0, discount=0.6),
    "one decision": lambda: BeachBar(n_states=3, horizon=0),
}
pytestmark = pytest.mark.filterwarnings("ignore::mfg_envs.GameWarning")


def counted(game, played, policy):
    """The model of `policy`, from episodes of the uniform policy in the crowds of the policies `played`."""
    counts, uniform = CrowdCounts(game.shape), mfg_envs.uniform_policy(game)
    for round, each in enumerate(played, 1):
        mdp = FrozenMDP.at_own_flow(game, each)
        envs = mfg_envs.make_vec_env(game, mdp.flow, 20_000)
        columns = zip(*rollouts(envs, uniform, 20_000, round), strict=True)
        counts.add(Steps(*map(np.concatenate, columns)), mdp.state_flow, round)
    return counts, CountedGame(counts, policy, game.discount, game.initial if game.stationary else None)


@pytest.mark.parametrize("name", GAMES)
def test_the_model_has_the_games_flow_and_advantages(name):
    game = GAMES[name]()
    policy = mfg_envs.uniform_policy(game) * np.random.default_rng(0).uniform(0.3, 1, game.shape)
    policy /= policy.sum(axis=2, keepdims=True)
    counts, model = counted(game, [policy], policy)
    mdp = FrozenMDP.at_own_flow(game, policy)
    np.testing.assert_allclose(model.flow, mdp.state_flow, atol=0.03)
    matters = mdp.state_flow[:, :, None] * policy > 0.005
    exact = (mdp.q_values(policy) - mdp.values(policy).state[:, :, None])[matters]
    found = model.advantages(counts.filled_rewards(), policy)[matters]
    np.testing.assert_allclose(found, exact, atol=0.1 * np.abs(exact).max())


def test_the_model_foresees_the_moves_in_a_crowd_that_it_never_met():
    game = make_game("SIS-v0", horizon=8)
    careless, careful, halfway = (np.broadcast_to([out, 1 - out], game.shape) for out in (1.0, 0.0, 0.8))
    _, model = counted(game, [careless, careful], halfway)
    np.testing.assert_allclose(model.flow, mfg_envs.population_flow(game, halfway), atol=0.02)


@pytest.mark.parametrize("name", GAMES)
def test_it_removes_most_of_the_exploitability_and_keeps_its_budget(name):
    result = LearnedModel(GAMES[name]()).run(1000, budget=60_000)
    assert result.exploitability[-1] < 0.15 * result.exploitability[0]
    assert 60_000 <= result.metrics["env_steps"][-1] < 62_000
    assert not result.metrics["density_steps"].any() and "exact_flows" not in result.metrics


def test_its_explorer_finds_a_prize_from_which_every_small_reward_leads_away():
    # Action 0 pays a little and returns to the start. Only seven steps of action 1 in a row reach the prize of 1.
    moves = np.eye(8)[np.column_stack([np.zeros(8, int), np.minimum(np.arange(8) + 1, 7)])]
    rewards = np.array([[0.01, 0.0]] * 7 + [[1.0, 1.0]])
    game = CustomGame(np.eye(8)[0], 7, lambda time, density: rewards, lambda time, density: moves)
    assert sum(LearnedModel(game, seed).run(60).exploitability[-1] < 0.1 for seed in range(5)) >= 4


def test_it_learns_from_a_simulator_whose_rewards_are_noisy():
    game, rng = BeachBar(n_states=6, horizon=2), np.random.default_rng(0)

    def simulator():
        return gymnasium.wrappers.TransformReward(mfg_envs.make_env(game), lambda reward: reward + rng.normal())

    solver = LearnedModel(simulator)
    for _ in range(50):  # Without `run`, since a simulator's score takes far longer than a round.
        with solver.ledger.next_round():
            solver.play_round()
    uniform = mfg_envs.exploitability(game, mfg_envs.uniform_policy(game))
    assert mfg_envs.exploitability(game, solver.policy) < 0.2 * uniform


def test_a_simulator_whose_nodes_run_backwards_is_refused():
    def simulator():
        env = mfg_envs.make_env(BeachBar(n_states=3, horizon=2))
        return gymnasium.wrappers.TransformObservation(env, lambda seen: np.array([2 - seen[0], seen[1]]), None)

    solver = LearnedModel(simulator)
    with pytest.raises(InputError, match="time order"), solver.ledger.next_round():
        solver.play_round()


def test_it_resumes_exactly_while_its_rounds_grow(tmp_path):
    game = make_game("SIS-v0", horizon=4)
    whole = LearnedModel(game, seed=1).run(45)
    LearnedModel(game, seed=1).run(40, tmp_path)
    resumed = resume_run(tmp_path, 45)
    np.testing.assert_array_equal(resumed.policy, whole.policy)
    np.testing.assert_array_equal(resumed.metrics["env_steps"], whole.metrics["env_steps"])


def test_the_counts_grow_with_the_cells_and_not_with_the_square_of_the_states():
    solver = LearnedModel(BeachBar(n_states=3000, horizon=3))
    solver.run(20)
    tables = [each for each in solver.state_dict()["counts"].values() if isinstance(each, np.ndarray)]
    assert sum(each.size for each in tables) < 10 * solver.policy.size


def test_its_steps_damp_the_cycle_of_matching_pennies():
    learner, stakes = _AdaGrad(np.ones((1, 2, 2), bool)), np.array([[2.0, -1.0], [-1.0, 1.0]])
    for _ in range(300):
        policy = learner.policy()
        q = np.array([[stakes @ policy[0, 1], -stakes @ policy[0, 0]]])
        learner.step(q - (q * policy).sum(axis=2, keepdims=True), policy)
    np.testing.assert_allclose(learner.policy(), [[[0.4, 0.6]] * 2], atol=0.01)
