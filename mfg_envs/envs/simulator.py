"""A user's simulator with no model, given the interface of our environments: counting, features, vectors."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mfg_envs._support.checks import as_probability, check_size
from mfg_envs.arrays import Array, Batch, Flow, as_flow, take_rows
from mfg_envs.envs.episodes import Episodes, Info, Options, Step, TableSpec
from mfg_envs.envs.layers import SingleEnv, index_spaces, set_flow
from mfg_envs.envs.observations import IndexObserver, make_observer
from mfg_envs.errors import InputError
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph


class Simulator:
    """A function that makes Gymnasium environments with our spaces and a `set_flow` method."""

    def __init__(self, make: Callable[[], SingleEnv], discount: float = 1.0) -> None:
        self.make, self.discount = make, as_probability("discount", discount)
        env = make()
        if not isinstance(env, gymnasium.Env):
            raise InputError(f"A simulator's function must return a Gymnasium environment; got {env!r}")
        seen, acts = index_spaces(env, "A simulator")
        if not env.has_wrapper_attr("set_flow"):
            raise InputError(f"A simulator needs a set_flow(flow) method; {env} has none")
        env.close()
        self.shape = (int(seen.nvec[0]), int(seen.nvec[1]), int(acts.n))
        check_size(*self.shape)
        # Nothing is known of the nodes but their order, nor of the states but their number.
        self.scenarios = ScenarioGraph.chain(self.shape[0] - 1)
        self.grid = Grid((self.shape[1],))
        self.populations = ("crowd",)


class SimulatedEpisodes(Episodes[Flow]):
    """An instance of the simulator for each episode. It plays by their `reset`, `step` and `set_flow` alone."""

    cells_per_episode = 1000  # Each is an object in Python.

    def __init__(self, game: Simulator, crowd: Flow | None, observation: str, count: int) -> None:
        super().__init__(game, make_observer(observation, game), count)
        self.action_space, self.table_spec = spaces.Discrete(game.shape[2]), TableSpec(game.shape, game.discount, None)
        self._flow_shape, self._cells = game.shape[:2], [(0, 0)] * self.count
        # For each node that has been played, whether episodes end there.
        self._ends_at: dict[int, bool] = {}
        # An episode that was told where to start may stand where the crowd never comes.
        self._is_of_crowd = [True] * self.count
        # Each instance's seed for its next start, and its `info` until that is passed on.
        self._seeds: dict[int, int] = {}
        self._infos: dict[int, Info] = {}
        self._instances: list[SingleEnv] = []
        self.set_crowd(np.full(self._flow_shape, 1 / game.shape[1]) if crowd is None else crowd)

    @property
    def nodes(self) -> Array:  # type: ignore[override]
        return np.array([node for node, _ in self._cells])

    @property
    def states(self) -> Array:  # type: ignore[override]
        return np.array([state for _, state in self._cells])

    @property
    def flow(self) -> Flow:
        return self.crowd

    def freeze(self, flow: object) -> Flow:
        return as_flow(flow, self._flow_shape)

    def set_crowd(self, crowd: Flow) -> None:
        self.crowd = self.freeze(crowd)
        for instance in self._instances:
            set_flow(instance, self.crowd)

    def seed(self, seed: int) -> None:
        seeds = [seed] if self.count == 1 else np.random.SeedSequence(seed).generate_state(self.count).tolist()
        self._seeds = dict(enumerate(seeds))

    def observe(self, nodes: Array, states: Array) -> Batch:
        return self.observer.observe(nodes, states, self.crowd, nodes)

    def checked(self, actions: object, name: str) -> Array:
        array = np.asarray(actions)
        if array.size != self.count:
            raise InputError(f"{name} must be {self.count} integers; got shape {array.shape}")
        return array.ravel()

    def _place(self, index: int, observation: Array) -> None:
        node, state = map(int, observation)
        if not (0 <= node < self._flow_shape[0] and 0 <= state < self._flow_shape[1]):
            raise InputError(
                f"The simulator gave the observation [{node}, {state}], outside MultiDiscrete("
                f"{list(self._flow_shape)}). After the last step, repeat the observation before it."
            )
        self._cells[index] = node, state

    def start(self, rows: Array, options: Options, rng: Generator) -> None:
        if not self._instances:
            self._instances = [self.game.make() for _ in range(self.count)]
            self.set_crowd(self.crowd)
        for index in rows.nonzero()[0].tolist():
            given = {"options": dict(options)} if options else {}
            observation, self._infos[index] = self._instances[index].reset(seed=self._seeds.get(index), **given)
            self._is_of_crowd[index] = not (options and options.keys() & {"node", "state"})
            self._place(index, observation)
        self._seeds = {}

    def _step_instance(self, index: int, action: int) -> tuple[float, bool, bool]:
        node, has_horizon = self._cells[index][0], self._flow_shape[0] > 1
        observation, paid, terminated, truncated, self._infos[index] = self._instances[index].step(action)
        if not math.isfinite(paid):
            raise InputError(f"The simulator's reward must be finite; got {paid} at node {node}")
        # A time limit that ends a finite horizon is its end: nothing follows for a learner to count on.
        if truncated and (has_horizon or self.game.discount == 1):
            terminated, truncated = True, False
        terminated = bool(terminated)
        makes_a_flow = self._is_of_crowd[index] and (has_horizon or self.game.discount < 1)
        if makes_a_flow and self._ends_at.setdefault(node, terminated) != terminated:
            raise InputError(
                f"Some of the simulator's episodes end at node {node} while others go on, but a flow must count every "
                "player at every time. Keep those who leave in a state of their own that pays 0."
            )
        self._place(index, observation)
        return float(paid), terminated, bool(truncated)

    def advance(self, actions: Array, running: Array | None, rng: Generator) -> tuple[Array, Array, Array]:
        rewards, (terminated, truncated) = np.zeros(len(actions)), np.zeros((2, len(actions)), dtype=bool)
        for index in range(len(actions)) if running is None else running.nonzero()[0].tolist():
            rewards[index], terminated[index], truncated[index] = self._step_instance(index, int(actions[index]))
        return rewards, terminated, truncated

    def info(self, rows: Array | None = None) -> list[tuple[int, Info]]:
        return [(index, self._infos.pop(index)) for index in list(self._infos) if rows is None or rows[index]]

    def close(self) -> None:
        while self._instances:
            self._instances.pop().close()

    def info_of_one(self) -> Info:
        return self._infos[0]

    def step_one(self, action: Any, rng: Generator) -> Step:
        reward, terminated, truncated = self._step_instance(0, int(action))
        is_index = isinstance(self.observer, IndexObserver)
        seen = np.array(self._cells[0]) if is_index else take_rows(self.observations(), 0)
        return seen, reward, terminated, truncated, self._infos[0]
