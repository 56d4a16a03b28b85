from dataclasses import dataclass
from typing import Any

from gymnasium import spaces

from mfg_envs import Game, list_games, make_game
from mfg_envs.continuous_game import SampledGame
from mfg_scripts.text import text_table

HEADER = ("nodes", "states", "actions", "horizon", "populations", "monotone", "common noise")


def _size(space: "spaces.Box | spaces.Discrete[Any]") -> object:
    return f"Box({space.shape[0]})" if isinstance(space, spaces.Box) else int(space.n)


def facts(game: Game | SampledGame) -> tuple[object, ...]:
    noise = "yes" if game.scenarios.has_common_noise else "no"
    if game.scenarios.merges:
        noise = "yes (merged)"
    monotone = {True: "yes", False: "no", None: "unknown"}[game.monotone]
    if isinstance(game, SampledGame):
        sizes = _size(game.state_space), _size(game.action_space)
        return (game.scenarios.n_nodes, *sizes, game.horizon, 1, monotone, noise)
    return (*game.shape, "none" if game.horizon is None else game.horizon, len(game.populations), monotone, noise)


@dataclass
class Command:
    """Show the games: their size, whether they are monotone, and whether they have common noise."""

    def run(self) -> None:
        print(text_table([("game", *HEADER), *((name, *facts(make_game(name))) for name in list_games())]))
