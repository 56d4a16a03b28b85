"""Initial distributions that are drawn at random: those that training meets, and the fixed ones for tests."""

import inspect
from collections.abc import Callable

import numpy as np

from mfg_envs.arrays import Array, as_distributions, as_floats, read_only
from mfg_envs.errors import InputError, match_name
from mfg_envs.finite.signals import require_seen_states
from mfg_envs.finite.tables import edge_transition, flow_shape, flow_under, reward_table, uniform_over_legal
from mfg_envs.game import Game

TEST_STARTS = 32
_SAMPLED_NODES = 16
# A run's streams come from its seed with short keys, so none of them is this one.
_TEST_STREAM = np.random.SeedSequence(0, spawn_key=(16, 0, 0, 0))
_EVEN_SHARE, _MOST_BUMPS, _WIDTHS = 0.01, 3, (1 / 32, 1 / 8)


class Starts:
    """`given` is "bumps", an array of distributions, or a function that takes a generator and returns one."""

    def __init__(self, game: Game, given: object) -> None:
        require_seen_states(game, "Drawing starts")
        self._game = game
        self._draw: Callable[[np.random.Generator], object]
        if isinstance(given, str):
            match_name("starts", given, ["bumps"], " Or give an array of distributions, or a function of a generator.")
            self._draw = self._bumps
        elif callable(given):
            _require_one_argument(given)
            self._draw = given
        else:
            if not (listed := as_floats("starts", given)).size:
                raise InputError("starts must hold at least one distribution; got an empty array")
            self._listed = self._checked(np.atleast_2d(listed))
            self._draw = self._one_of_those_listed
            if np.allclose(self._listed, game.initial, rtol=1e-12, atol=0):
                return
        _require_rules_free_of_the_start(game)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(count, states)"""
        # Copies, since a function may fill the same array each time.
        return self._checked([as_floats("starts", self._draw(rng)).copy() for _ in range(count)])

    def for_tests(self) -> Array:
        """(starts, states): always the same 32 draws. Of an array, each of its first 32 distributions."""
        if hasattr(self, "_listed"):
            return self._listed[:TEST_STARTS]
        # Only uniform numbers go into bumps, and NumPy keeps those the same from release to release.
        return self.draw(TEST_STARTS, np.random.default_rng(_TEST_STREAM))

    def _checked(self, starts: Array | list[Array]) -> Array:
        game = self._game
        table = as_distributions("starts", starts, ("start", "state"), (len(starts), game.n_states), copy=True)
        masses = table.reshape(len(table), len(game.populations), -1).sum(axis=2)
        if not np.allclose(masses, game.population_mass, rtol=1e-6):
            raise InputError(f"Each of starts must give the populations the game's masses, {game.population_mass}")
        return table

    def _one_of_those_listed(self, rng: np.random.Generator) -> Array:
        return np.asarray(self._listed[rng.integers(len(self._listed))])

    def _bumps(self, rng: np.random.Generator) -> Array:
        return np.concatenate([mass * bumps(self._game, rng) for mass in self._game.population_mass])


def _require_rules_free_of_the_start(game: Game) -> None:
    """All starts share one set of rules. If those read `initial`, `with_initial` would score another game."""
    graph = game.scenarios
    nodes = read_only(np.unique(np.linspace(0, graph.n_nodes - 1, _SAMPLED_NODES).astype(int)))
    crowd = flow_under(game, game.initial, uniform_over_legal(game)[nodes])
    flow = read_only(np.array(np.broadcast_to(crowd, (len(nodes), *flow_shape(game)[1:]))))

    def rules(version: Game) -> list[object]:
        steps = [
            edge_transition(version, node, graph.shock[edge], density).contents()
            for node, density in zip(nodes.tolist(), flow, strict=True)
            for edge in graph.edges_from(node)
        ]
        # The rewards show the mask too. A batch of every node is one that all games take.
        everywhere = read_only(flow[np.searchsorted(nodes, np.arange(graph.n_nodes))])
        return [reward_table(version, np.arange(graph.n_nodes), everywhere).tobytes(), *steps]

    own, ramp = rules(game), np.arange(1.0, game.grid.size + 1) ** 4
    for shares in (ramp, ramp[::-1]):
        if rules(game.with_initial(np.outer(game.population_mass, shares / shares.sum()).ravel())) != own:
            raise InputError(
                f"{type(game).__name__}'s rules read self.initial, which starts cannot vary. Keep what they need in an "
                "attribute that the constructor sets, or solve each start apart with game.with_initial."
            )


def _require_one_argument(function: Callable[..., object]) -> None:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        raise InputError("A function for starts must take one argument, the NumPy generator to draw from") from None
    except ValueError:  # Compiled functions may have no signature.
        pass


def bumps(game: Game, rng: np.random.Generator) -> Array:
    """(cells,): 0.99 of the mass in one to three Gaussian bumps on the grid's floor, and the rest spread evenly."""
    grid = game.grid
    is_floor = ~np.isin(np.arange(grid.size), grid.walls)
    count = 1 + int(_MOST_BUMPS * rng.random())
    places, sizes = grid.coordinates(), np.array(grid.shape)
    centres = places[is_floor][(is_floor.sum() * rng.random(count)).astype(int)]
    widths = (_WIDTHS[0] + (_WIDTHS[1] - _WIDTHS[0]) * rng.random(count))[:, None, None] * sizes
    distance = np.abs(places - centres[:, None])
    if grid.periodic:
        distance = np.minimum(distance, sizes - distance)
    shapes = np.exp(-((distance / widths) ** 2).sum(axis=2) / 2) * is_floor
    # The gaps between sorted uniform numbers are uniform on the simplex.
    weights = np.diff(np.r_[0, np.sort(rng.random(count - 1)), 1])
    mixture = weights @ (shapes / shapes.sum(axis=1, keepdims=True))
    return np.asarray((1 - _EVEN_SHARE) * mixture + _EVEN_SHARE * is_floor / is_floor.sum())
