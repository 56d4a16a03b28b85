"""`from_mfglib`, on an object with MFGLib's interface, against a dense computation."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import mfg_envs
from mfg_agents import FictitiousPlay, load_run
from mfg_envs import InputError
from mfg_envs.games import from_mfglib


class Environment:
    """Both rules read the time and the joint crowd, and reuse their output. The zeros of `prob` move with time."""

    def __init__(self, T=4, S=(2, 3), A=(2, 2), dtype=torch.float64):
        self.T, self.S, self.A = T, S, A
        rng = np.random.default_rng(0)
        self.mu0 = torch.tensor(rng.dirichlet(np.ones(np.prod(S))).reshape(S), dtype=dtype)
        self.gains = torch.tensor(rng.normal(size=S + A), dtype=dtype)
        self.moves = torch.tensor(rng.random(S + S + A), dtype=dtype)
        self.buffer = torch.zeros(S + S + A, dtype=dtype)
        self.bend = lambda x: x * x

    def reward(self, t, L):
        assert L.dtype == self.mu0.dtype
        return self.gains * (t + L.flatten() @ self.gains.flatten()) - self.bend(L.mul_(3)) + torch.ones(1) / 3

    def prob(self, t, L):
        assert t < self.T
        tops = self.moves.amax(dim=tuple(range(len(self.S))))
        weights = (self.moves + 5 * L) * (self.moves >= tops * (t // 2) / 2)
        return self.buffer.copy_(weights / weights.sum(dim=tuple(range(len(self.S)))))


def dense_exploitability(env, policy):
    """In MFGLib's own axes, with nothing flattened."""
    s, a = len(env.S), len(env.A)
    actions = tuple(range(s, s + a))
    policy = policy.reshape(env.T + 1, *env.S, *env.A)
    crowd, rewards, moves = env.mu0.numpy(), [], []
    for t in range(env.T + 1):
        joint = crowd.reshape(env.S + (1,) * a) * policy[t]
        rewards.append(env.reward(t, torch.tensor(joint)).numpy())
        if t < env.T:
            moves.append(env.prob(t, torch.tensor(joint)).numpy().copy())
            crowd = np.tensordot(moves[t], joint, s + a)
    best, own = rewards[-1].max(actions), (rewards[-1] * policy[-1]).sum(actions)
    for t in reversed(range(env.T)):
        best = (rewards[t] + np.tensordot(best, moves[t], s)).max(actions)
        own = ((rewards[t] + np.tensordot(own, moves[t], s)) * policy[t]).sum(actions)
    return (env.mu0.numpy() * (best - own)).sum()


def random_policy(game):
    return np.random.default_rng(1).dirichlet(np.ones(game.n_actions), game.shape[:2])


@pytest.mark.parametrize("sizes", [(4, (2, 3), (2, 2)), (3, (3,), (3,)), (2, (2, 2, 2), (2,)), (0, (3,), (2,))])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
def test_exploitability_is_that_of_a_dense_computation(sizes, dtype, tolerance):
    game = from_mfglib(Environment(*sizes, dtype))
    policy = random_policy(game)
    truth = dense_exploitability(Environment(*sizes), policy)
    assert mfg_envs.exploitability(game, policy) == pytest.approx(truth, rel=tolerance)


def test_rules_run_in_the_dtype_of_the_game_and_leave_the_default_alone():
    env = Environment()
    env.reward = lambda t, L: torch.ones(1) / 3
    game = from_mfglib(env)
    policy = random_policy(game)
    value = mfg_envs.expected_return(game, policy, mfg_envs.population_flow(game, policy))
    assert value == pytest.approx(5 / 3, rel=1e-12)
    assert torch.get_default_dtype() == torch.float32


def test_copies_give_the_same_bits():
    game = from_mfglib(Environment())
    expected = FictitiousPlay(game).run(3).policy
    for twin in (game, pickle.loads(pickle.dumps(game)), copy.deepcopy(game)):
        assert np.array_equal(FictitiousPlay(twin).run(3).policy, expected)


@pytest.mark.parametrize(
    ("rule", "answer", "message"),
    [
        ("prob", torch.ones(3, 2, 3) / 3, r"shape \(\*S, \*S, \*A\)"),
        ("prob", torch.ones(3, 3, 2) / 2, "got 1.5 at state 0, action 0"),
        ("prob", torch.tensor([1.5, -0.5, 0])[:, None, None].expand(3, 3, 2), "-0.5"),
        ("reward", torch.ones(2, 3), r"shape \(\*S, \*A\)"),
    ],
)
def test_bad_rules_are_refused(rule, answer, message):
    env = Environment(2, (3,), (2,))
    setattr(env, rule, lambda t, L: answer)
    with pytest.raises(InputError, match=message):
        mfg_envs.check_game(from_mfglib(env))


def test_other_objects_are_refused():
    with pytest.raises(InputError, match="must be an MFGLib Environment"):
        from_mfglib(Environment)


def make_environment(T=2):
    return Environment(T)


def make_converted(T=2):
    return from_mfglib(Environment(T))


@pytest.mark.parametrize("name", ["make_environment", "make_converted"])
def test_train_takes_a_function_and_resumes(mfg, name):
    source = f"{__file__}:{name}"
    assert mfg("train", source, "--game-args", "T=3", "--iterations", 2, "--out", "run")[0] == 0
    assert json.loads(Path("run/config.json").read_text())["game"]["arguments"] == {"T": 3}
    assert mfg("resume", "run", "--game", source, "--iterations", 5)[0] == 0
    assert np.array_equal(load_run("run").policy, FictitiousPlay(make_converted(3)).run(5).policy)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda game: pickle.loads(pickle.dumps(game))])
def test_a_copy_keeps_its_tolls(duplicate):
    game = from_mfglib(Environment())
    nodes, flow = np.arange(5), mfg_envs.population_flow(game, random_policy(game))
    twin = duplicate(game.with_tolls(np.ones(game.shape)))
    assert twin.reward(nodes, flow) == pytest.approx(game.reward(nodes, flow) - 1)
