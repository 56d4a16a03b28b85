"""Games by id, for `make_game`, the command line and Gymnasium."""

import importlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
import gymnasium

from mfg_envs import games
from mfg_envs._support.arguments import bound_arguments, spell_arguments
from mfg_envs.base_game import BaseGame
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError, match_name
from mfg_envs.game import Game, as_game
from mfg_envs.games.gymnasium import PREFIX

AnyGame: TypeAlias = Game | SampledGame


class Entry(NamedTuple):
    maker: Callable[..., AnyGame]
    defaults: Mapping[str, object]


@dataclass
class _Made:
    """The maker of a game that was registered as an object. That game keeps its own settings."""

    game: AnyGame

    def __call__(self) -> AnyGame:
        return self.game


_ENTRIES: dict[str, Entry] = {}
#: Gymnasium's paths to the environments of any game.
ENTRY_POINTS: dict[str, Any] = {"entry_point": "mfg_envs:make_env", "vector_entry_point": "mfg_envs:make_vec_env"}


class _PortableId(str):
    """An id that takes its game along when it is pickled, since a spawned worker knows only the built-in games."""

    def __deepcopy__(self, memo: dict[int, object]) -> str:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        id = str(self)
        if id in _BUILT_IN or id not in _ENTRIES:
            return str, (id,)
        return _register_if_unknown, (id, cloudpickle.dumps(_ENTRIES[id]))


def _register_if_unknown(id: str, pickled_entry: bytes) -> str:
    if id not in _ENTRIES:
        entry = cloudpickle.loads(pickled_entry)
        register_game(id, entry.maker, **entry.defaults)
    return _PortableId(id)


def register_game(id: str, maker: Callable[..., AnyGame] | AnyGame, /, **defaults: object) -> None:
    """Give a game an id, for `make_game(id)`, the command line and `gymnasium.make("mfg/" + id)`.

    Registering an id again replaces its game.

    Args:
        id: A name and a version, such as `"MyGame-v0"`.
        maker: A subclass of `Game` or `ContinuousGame`, a function that returns a game, or a game.
        **defaults: Arguments of `maker`, which those of `make_game` may replace.

    Raises:
        InputError: If the id has another form or belongs to a built-in game, or if `maker` does not take one of
            `defaults`.
    """
    if not isinstance(id, str) or not re.fullmatch(r"[\w.-]+-v\d+", id):
        raise InputError(f"A game's id must be a name and a version, such as 'MyGame-v0'; got {id!r}")
    if id in _BUILT_IN:
        raise InputError(f"The id {id} belongs to a built-in game: choose another")
    if not (isinstance(maker, AnyGame) or callable(maker)):
        raise InputError(f"Expected a game, its class, or a function that returns one; got {maker!r}")
    function = _Made(maker) if isinstance(maker, AnyGame) else maker
    known = spell_arguments(id, function, defaults, partial=True)
    _ENTRIES[id] = Entry(function, known)
    # Notebooks register again at each run of a cell.
    gymnasium.registry.pop(f"mfg/{id}", None)
    gymnasium.register(f"mfg/{id}", **ENTRY_POINTS, kwargs={"game": _PortableId(id)})


def list_games() -> list[str]:
    """List the games that `make_game` knows.

    Returns:
        The ids in the order of their registration, the built-in ones first.
    """
    return list(_ENTRIES)


def is_gymnasium_id(name: str) -> bool:
    """Whether it is `gym:` and then an id. Any other name with a colon is MODULE:NAME, whose NAME has no `-`."""
    rest = name[len(PREFIX) :]
    return name.lower().startswith(PREFIX) and (rest in gymnasium.registry or not rest.isidentifier())


def entry_of(id: str) -> tuple[str, Entry]:
    """The id as it is registered, and its entry. `gym:MODULE:ID` imports MODULE, so it must be the user's word."""
    if isinstance(id, str) and id.lower().startswith(PREFIX):
        module, colon, name = id[len(PREFIX) :].rpartition(":")
        if colon:
            try:
                importlib.import_module(module)
            except (ImportError, TypeError, ValueError) as error:
                raise InputError(f"Cannot import the module that {id!r} names: {error}") from None
        known = match_name("Gymnasium environment", name, gymnasium.registry, lists_all=False)
        return PREFIX + module + colon + known, Entry(partial(games.from_gymnasium, known), {})
    id = match_name("game", id, _ENTRIES)
    return id, _ENTRIES[id]


def make_game(id: str, /, **arguments: object) -> Any:
    """Make a registered game.

    Args:
        id: One of `list_games()`, such as `"BeachBar-v0"`, or `"gym:"` and an id of Gymnasium for `from_gymnasium`.
            Case does not matter.
        **arguments: Arguments of the game's class or function. They replace the id's defaults.

    Returns:
        A `Game` or a `ContinuousGame`.

    Raises:
        InputError: If the id or an argument is unknown, or a value is out of range.
    """
    id, (maker, defaults) = entry_of(id)
    given = spell_arguments(id, maker, {**defaults, **spell_arguments(id, maker, arguments, partial=True)})
    made = maker(**given)
    game = made if isinstance(made, BaseGame) else as_game(made)
    if type(game) is maker:
        game.note_origin((id, game.arguments()))
    elif not isinstance(maker, _Made):
        given = bound_arguments(maker, (), given)
        game.note_origin((id, given), partial(make_game, id), **given)
    return game


class UnknownKeywordError(InputError, TypeError):
    """Also a `TypeError` in Python's own words, by which libraries such as TorchRL probe `gymnasium.make`."""


def game_from(game: object, arguments: Mapping[str, object]) -> Any:
    """A game as it is, or the one with this id and these arguments."""
    for name, value in arguments.items():
        unexpected = f"Got an unexpected keyword argument {name!r}."
        if not isinstance(game, str):
            raise UnknownKeywordError(f"{unexpected} The game is already made, so it cannot take {name}")
        id, entry = entry_of(game)
        try:
            spell_arguments(id, entry.maker, {name: value}, partial=True)
        except InputError as error:
            raise UnknownKeywordError(f"{unexpected} {error}") from None
    return make_game(game, **arguments) if isinstance(game, str) else game


def origin_of(game: AnyGame) -> tuple[str, dict[str, Any]] | None:
    """An id and the arguments with which `make_game` builds this game again but for its `overrides`, if any do."""
    if game.origin is not None:
        return game.origin
    ids = [id for id, entry in _ENTRIES.items() if entry.maker is type(game)]
    return (ids[0], game.arguments()) if ids else None


_BUILT_IN: set[str] = set()
register_game("BeachBar-v0", games.BeachBar)
register_game("BeachBarClosing-v0", games.BeachBar, horizon=30, closing_steps=(15,))
register_game("BeachBarRandomClosing-v0", games.BeachBar, horizon=30, closing_steps=tuple(range(1, 16)))
register_game("BeachBarDiscounted-v0", games.BeachBar, horizon=None, discount=0.9)
register_game("LinearQuadratic-v0", games.LinearQuadratic)
register_game("LinearQuadraticCommonNoise-v0", games.LinearQuadratic, rho=0.5)
register_game("Maze-v0", games.Maze)
register_game("LeftRight-v0", games.LeftRight)
register_game("RockPaperScissors-v0", games.RockPaperScissors)
register_game("SIS-v0", games.SIS)
register_game("SISOutbreak-v0", games.SISOutbreak)
register_game("SISSymptoms-v0", games.SISSymptoms)
register_game("FourRooms-v0", games.FourRooms)
register_game("PredatorPrey-v0", games.PredatorPrey)
register_game("RandomGame-v0", games.RandomGame)
register_game("Braess-v0", games.Routing)
register_game("Charging-v0", games.Charging)
register_game("Aiyagari-v1", games.Aiyagari)
register_game(
    "Aiyagari-v0", games.Aiyagari, n_wealth=100, max_wealth=20.0, grid_power=1.0, max_saving=2.5, n_amounts=None
)
register_game("KrusellSmith-v0", games.KrusellSmith)
register_game("GraphonSIS-v0", games.GraphonSIS)
register_game("GraphonInvestment-v0", games.GraphonInvestment)
register_game("Execution-v0", games.Execution)
register_game("SystemicRisk-v0", games.SystemicRisk)
register_game("Plaza-v0", games.Plaza)
register_game("Flocking-v0", games.Flocking)
_BUILT_IN.update(_ENTRIES)
