"""Small games, policies and checks that several test files share."""

import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfg_envs
from mfg_envs import Game, ScenarioGraph

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
MFG = [sys.executable, "-m", "mfg_scripts"]
STARTED = []

SMALLER = {"KrusellSmith-v0": {"horizon": 8, "n_wealth": 20, "n_actions": 8, "levels": 3}}
SMALLER |= {id: {"n_labels": 7, "horizon": 9} for id in ("GraphonSIS-v0", "GraphonInvestment-v0")}
SMALLER["SISSymptoms-v0"] = {"horizon": 3}
SMALLER["Aiyagari-v1"] = {"n_wealth": 20, "n_amounts": 7, "discount": 0.8}


@cache
def game_of(id, **arguments):
    return mfg_envs.make_game(id, **SMALLER.get(id, {}) | arguments)


def brief_game_of(id):
    """For tests of a game's kind, in which a long horizon only costs time."""
    return game_of(id, horizon=8) if id in ("Maze-v0", "LinearQuadraticCommonNoise-v0") else game_of(id)


IDS = [id for id in mfg_envs.list_games() if isinstance(game_of(id), Game)]
CONTINUOUS_IDS = [id for id in mfg_envs.list_games() if id not in IDS]


def striped(game):
    time, state, action = np.ix_(game.scenarios.time, range(game.n_states), range(game.n_actions))
    weights = (1.0 + (time + 2 * state + 3 * action) % 5) * (mfg_envs.uniform_policy(game) > 0)
    return weights / weights.sum(axis=2, keepdims=True)


class WindyRing(Game):
    """A common push of ±1 at unequal odds, on a ring where a crowded cell is hard to leave."""

    def __init__(self, size=7, horizon=4, merge=False, sticky=True, discount=1.0):
        def branches(time, past):
            return [(p, push, past + push if merge else (*past, push)) for p, push in ((0.8, -1), (0.2, 1))]

        self.sticky = sticky
        start = np.arange(1.0, size + 1) ** 3
        graph = ScenarioGraph.grow(horizon, 0 if merge else (), branches)
        super().__init__(start / start.sum(), 2, graph, discount, crowd_in_transitions=sticky)

    def reward(self, nodes, flow):
        place = np.cos(np.arange(self.n_states) + self.scenarios.time[nodes, None])
        return (place - 3 * flow)[:, :, None] - [0, 0.1]

    def transition(self, node, shock, density):
        odds = np.zeros((self.n_states, 2, self.n_states))
        for x in range(self.n_states):
            stuck = density[x] if self.sticky else 0.2
            for action in range(2):
                odds[x, action, (x + shock) % self.n_states] += stuck
                odds[x, action, (x + shock + action) % self.n_states] += 1 - stuck
        return odds


def by_hand(game, policy):
    """The flow, the return and the exploitability on a tree, by recursion over dense arrays."""
    graph, flow = game.scenarios, np.zeros(game.shape[:2])

    def visit(node, density):
        flow[node] = density
        reward = np.asarray(game.reward(np.array([node]), density[None]))[0].reshape(game.n_states, -1)
        own, best = (np.broadcast_to(reward, game.shape[1:]).copy() for _ in range(2))
        for edge in np.flatnonzero(graph.parent == node):
            odds = game.transition(node, graph.shock[edge], density)
            later = visit(graph.child[edge], np.einsum("x,xa,xay->y", density, policy[node], odds))
            own += game.discount * graph.edge_probability[edge] * odds @ later[0]
            best += game.discount * graph.edge_probability[edge] * odds @ later[1]
        return (policy[node] * own).sum(axis=1), best.max(axis=1)

    own, best = visit(0, np.array(game.initial))
    return flow, own @ game.initial, (best - own) @ game.initial


def constant_game(horizon=2, discount=1.0):
    return mfg_envs.games.CustomGame([1], horizon, lambda time, density: [1.0], [[[1.0]]], discount)


def assert_same_numbers(first, second):
    assert list(first.metrics) == list(second.metrics)
    for name in first.metrics.keys() - {"seconds"}:
        np.testing.assert_array_equal(first.metrics[name], second.metrics[name], err_msg=name)
    if isinstance(first.flow, mfg_envs.Particles):
        np.testing.assert_equal(first.policy.to_tree(), second.policy.to_tree())
        np.testing.assert_equal((*first.flow, *first.own_flow), (*second.flow, *second.own_flow))
        return
    np.testing.assert_equal(*(each.to_tree()["policy"] for each in (first, second)))
    np.testing.assert_array_equal(first.flow, second.flow)


def tensorboard(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "images": 0}).Reload()


def rounds_logged(folder):
    file = Path(folder, "metrics.csv")
    return file.read_text().count("\n") - 1 if file.exists() else 0


def wait_until(condition, seconds=180):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def start(*words, **options):
    """Starts the command as a process, which is killed when the test ends."""
    STARTED.append(subprocess.Popen([*MFG, *map(str, words)], stdout=subprocess.DEVNULL, **options))
    return STARTED[-1]
