"""What a kind of game tells an environment: how a batch of players starts, moves and observes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mfg_envs._support.checks import as_integer, check_cells
from mfg_envs.arrays import Array, Batch, take_rows
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.paths.observations import numbers_in

Info: TypeAlias = dict[str, Any]
Options: TypeAlias = Mapping[str, object] | None
#: What `step` of a single environment returns.
Step: TypeAlias = tuple[Array, float, bool, bool, Info]
#: A flow, with whatever the rules work out from it.
Crowd = TypeVar("Crowd")


class TableSpec(NamedTuple):
    """What a learner may know without sampling. `game` is None for a simulator, and in a subprocess."""

    shape: tuple[int, int, int]
    discount: float
    game: Game | None
    #: Booleans in shape (nodes or 1, states, actions), or None if every action is legal.
    legal: Array | None = None
    #: Whether a flow has shape (nodes, states, actions).
    crowd_actions: bool = False
    #: In a stationary game, the distribution from which the long run starts.
    long_run_start: Array | None = None


class Episodes(ABC, Generic[Crowd]):
    """`count` players in a crowd that does not react. Each episode may end at a time of its own.

    Every kind is made as `Kind(game, crowd, observation, count)`. The arguments `rows` and `running` hold a boolean for
    each episode.
    """

    crowd: Crowd
    action_space: spaces.Space[Any]
    #: Each episode's node and state. Moves may write into these arrays.
    nodes: Array
    states: Array
    #: None unless a policy's actions are in a table.
    table_spec: TableSpec | None = None
    #: The steps after which an episode is truncated, or −1.
    step_limit = -1
    #: Whether an episode may terminate before the horizon, after which its player earns 0.
    players_leave = False
    #: What one episode weighs against the limit on cells, besides its observation.
    cells_per_episode = 0

    def __init__(self, game: Any, observer: Any, count: int) -> None:
        self.game, self.observer, self.count = game, observer, as_integer("num_envs", count, 1)
        cells = numbers_in(observer.space) + self.cells_per_episode
        check_cells("num_envs", environments=self.count, numbers=cells)
        self.everyone = np.ones(self.count, dtype=bool)

    @abstractmethod
    def freeze(self, flow: object) -> Crowd:
        """The crowd of a user's flow, which is checked and copied."""

    def set_crowd(self, crowd: Crowd) -> None:
        self.crowd = crowd

    @property
    def flow(self) -> Any:
        return self.crowd.flow  # type: ignore[attr-defined]

    def seed(self, seed: int) -> None:
        """Take the seed of a `reset`, if the players have generators of their own."""

    @abstractmethod
    def checked(self, actions: object, name: str) -> Array:
        """An action for each episode. `name` is for the refusal."""

    @abstractmethod
    def start(self, rows: Array, options: Options, rng: Generator) -> None:
        """Start these episodes, of which there is at least one."""

    def start_after_step(self, rows: Array, rng: Generator) -> None:
        """Start the episodes that the last `advance` left out."""
        self.start(rows, None, rng)

    @abstractmethod
    def advance(self, actions: Array, running: Array | None, rng: Generator) -> tuple[Array, Array, Array]:
        """Step the running episodes, or for None all. Gives rewards, `terminated` and `truncated`: 0 for the others."""

    def observe(self, nodes: Array, states: Array) -> Batch:
        """A new array of what players would see there."""
        raise InputError("Each episode here has its own crowd, so a node and a state do not fix the observation")

    def observations(self) -> Batch:
        """A new array of what each player sees now."""
        return self.observe(self.nodes, self.states)

    def info(self, rows: Array | None = None) -> Info | list[tuple[int, Info]]:
        """The `info` of these episodes, or of all: in a vector's form, or as each one's index and own dict."""
        return {}

    def frames(self) -> tuple[Array, ...]:
        """A picture of each episode."""
        raise InputError("This environment cannot be rendered")

    def close(self) -> None:
        """Close what the episodes hold. A later `start` opens it again."""

    # A single environment is a batch of one. A kind whose steps are quick overrides these, and spares the arrays.

    def start_one(self, options: Options, rng: Generator) -> tuple[Array, Info]:
        self.start(self.everyone, options, rng)
        return take_rows(self.observations(), 0), self.info_of_one()

    def step_one(self, action: Any, rng: Generator) -> Step:
        rewards, terminated, truncated = self.advance(self.checked([action], "action"), None, rng)
        seen = take_rows(self.observations(), 0)
        return seen, rewards.item(), terminated.item(), truncated.item(), self.info_of_one()

    def info_of_one(self) -> Info:
        return {}


def start_options(options: Options, n_nodes: int) -> tuple[int | None, object]:
    """The node and the state that `reset` is asked for, or None.

    Wrappers and checkers pass options of their own, so only near misses are refused.
    """
    if not options:
        return None, None
    for key in options.keys() - {"node", "state"}:
        if str(key).lower().removesuffix("s") in ("node", "state", "time"):
            raise InputError(f"Unknown option {key!r} of reset. Choose from: node, state.")
    node = options.get("node")
    return None if node is None else as_integer("node", node, 0, n_nodes - 1), options.get("state")
