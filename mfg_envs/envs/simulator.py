"""A user's simulator with no model, given the interface of our environments: counting, features, vectors."""

import math
from collections.abc import Callable
from functools import partial

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_probability, check_size
from mfg_envs.arrays import Array, Flow, as_flow
from mfg_envs.envs.conventions import Info, Options
from mfg_envs.envs.frozen import TableSpec
from mfg_envs.envs.layers import SingleEnv, set_flow
from mfg_envs.envs.observations import IndexObserver, make_observer
from mfg_envs.envs.shell import Episodes, SingleShell, VectorShell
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
        seen, acts = env.observation_space, env.action_space
        if not (isinstance(seen, spaces.MultiDiscrete) and seen.shape == (2,) and not seen.start.any()):
            raise InputError(f"A simulator's observations must be MultiDiscrete([nodes, states]); got {seen}")
        if not (isinstance(acts, spaces.Discrete) and acts.start == 0):
            raise InputError(f"A simulator's actions must be Discrete(actions); got {acts}")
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

    _cells_per_episode = 1000  # Each is an object in Python.

    def __init__(self, simulator: Simulator, observation: str, flow: ArrayLike | None) -> None:
        self.simulator, self.flow_shape = simulator, simulator.shape[:2]
        self.observer = make_observer(observation, simulator)
        super().__init__(simulator.shape[0], simulator.discount, self.observer, None)
        self._table = TableSpec(simulator.shape, simulator.discount, None)
        even = np.full(self.flow_shape, 1 / self.flow_shape[1])
        self._first_flow = even if flow is None else flow
        # For each node that has been played, whether episodes end there.
        self._ends_at: dict[int, bool] = {}

    def _allocate(self, count: int) -> "spaces.Discrete[np.int64]":
        self.metadata["render_modes"] = []
        self._instances = [self.simulator.make() for _ in range(count)]
        self._cells = [(0, 0)] * count
        # An episode that was told where to start may stand where the crowd never comes.
        self._is_of_crowd = [True] * count
        # Each instance's seed for its next start, and its `info` until that is passed on.
        self._seeds: dict[int, int] = {}
        self._infos: dict[int, Info] = {}
        self.set_flow(self._first_flow)
        return spaces.Discrete(self.simulator.shape[2])

    def set_flow(self, flow: ArrayLike) -> None:
        self.flow = as_flow(flow, self.flow_shape)
        for instance in self._instances:
            set_flow(instance, self.flow)

    def set_crowd(self, crowd: Flow) -> None:
        self.set_flow(crowd)

    def observe(self, nodes: ArrayLike, states: ArrayLike) -> Array:
        rows = np.asarray(nodes)
        return self.observer.observe(rows, np.asarray(states), self.flow, rows)

    def _checked(self, actions: ArrayLike, name: str) -> Array:
        array = np.asarray(actions)
        if array.size != len(self._cells):
            raise InputError(f"{name} must be {len(self._cells)} integers; got shape {array.shape}")
        return array.ravel()

    def _place(self, index: int, observation: Array) -> None:
        node, state = map(int, observation)
        if not (0 <= node < self.flow_shape[0] and 0 <= state < self.flow_shape[1]):
            raise InputError(
                f"The simulator gave the observation [{node}, {state}], outside MultiDiscrete("
                f"{list(self.flow_shape)}). After the last step, repeat the observation before it."
            )
        self._cells[index] = node, state

    def _start(self, episodes: Array, options: Options) -> None:
        for index in episodes.nonzero()[0].tolist():
            given = {"options": dict(options)} if options else {}
            observation, self._infos[index] = self._instances[index].reset(seed=self._seeds.get(index), **given)
            self._is_of_crowd[index] = not (options and options.keys() & {"node", "state"})
            self._place(index, observation)
        self._seeds = {}

    def _step_instance(self, index: int, action: int) -> tuple[float, bool, bool]:
        node, has_horizon = self._cells[index][0], self.flow_shape[0] > 1
        observation, paid, terminated, truncated, self._infos[index] = self._instances[index].step(action)
        if not math.isfinite(paid):
            raise InputError(f"The simulator's reward must be finite; got {paid} at node {node}")
        # A time limit that ends a finite horizon is its end: nothing follows for a learner to count on.
        if truncated and (has_horizon or self.discount == 1):
            terminated, truncated = True, False
        terminated = bool(terminated)
        makes_a_flow = self._is_of_crowd[index] and (has_horizon or self.discount < 1)
        if makes_a_flow and self._ends_at.setdefault(node, terminated) != terminated:
            raise InputError(
                f"Some of the simulator's episodes end at node {node} while others go on, and flows hold everyone. "
                "Keep those who leave in a state of their own that pays 0."
            )
        self._place(index, observation)
        return float(paid), terminated, bool(truncated)

    def _advance(self, actions: Array, running: Array | None) -> tuple[Array, Array, Array]:
        rewards, (terminated, truncated) = np.zeros(len(actions)), np.zeros((2, len(actions)), dtype=bool)
        for index in range(len(actions)) if running is None else running.nonzero()[0].tolist():
            rewards[index], terminated[index], truncated[index] = self._step_instance(index, int(actions[index]))
        return rewards, terminated, truncated

    def _observe(self) -> Array:
        cells = np.array(self._cells)
        return cells if isinstance(self.observer, IndexObserver) else self.observe(cells[:, 0], cells[:, 1])

    def _current_nodes(self) -> Array:
        return np.array([node for node, _ in self._cells])

    def _single_maker(self) -> Callable[[], SingleShell[Flow]]:
        return partial(SimulatorEnv, self.simulator, self.observer.kind, self.flow)


class SimulatorEnv(SimulatedEpisodes, SingleShell[Flow]):
    """One instance of a simulator."""

    def __init__(self, simulator: Simulator, observation: str = "index", flow: ArrayLike | None = None) -> None:
        super().__init__(simulator, observation, flow)
        self._open()

    @property
    def node(self) -> int:
        return self._cells[0][0]

    def _seed_for_reset(self, seed: int | None) -> int | None:
        if (seed := super()._seed_for_reset(seed)) is not None:
            self._seeds = {0: seed}
        return seed

    def close(self) -> None:
        self._instances[0].close()

    def _single_info(self) -> Info:
        return self._infos[0]

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, Info]:
        # A batch of one would take longer than a simple simulator does.
        reward, terminated, truncated = self._step_instance(0, int(action))  # type: ignore[arg-type]
        self._steps += 1
        self._total.count[0] += 1
        seen = np.array(self._cells[0]) if isinstance(self.observer, IndexObserver) else self._observe()[0]
        return seen, reward, terminated, truncated, self._infos[0]


class SimulatorVectorEnv(SimulatedEpisodes, VectorShell[Flow]):
    """Several instances of a simulator."""

    def __init__(
        self,
        simulator: Simulator,
        num_envs: int,
        observation: str = "index",
        autoreset_mode: AutoresetMode | str = "NextStep",
        flow: ArrayLike | None = None,
    ) -> None:
        super().__init__(simulator, observation, flow)
        self._open(num_envs, autoreset_mode)

    def _seed_for_reset(self, seed: int | None) -> int | None:
        """Each instance gets a seed of its own, and the vector takes the first."""
        if (seed := super()._seed_for_reset(seed)) is not None:
            self._seeds = dict(enumerate(np.random.SeedSequence(seed).generate_state(self.num_envs).tolist()))
        return self._seeds.get(0)

    def close_extras(self, **keywords: object) -> None:
        for instance in self._instances:
            instance.close()

    def _info(self, episodes: Array | None = None) -> Info:
        info: Info = {}
        for index in [index for index in self._infos if episodes is None or episodes[index]]:
            info = self._add_info(info, self._infos.pop(index), index)
        return info
