from dataclasses import dataclass

from mfg_envs import Game, list_games, make_game
from mfg_scripts.display import text_table

HEADER = ("nodes", "states", "actions", "horizon", "populations", "monotone", "common noise")


def facts(game: Game) -> tuple[object, ...]:
    noise = "yes (merged)" if game.scenarios.merges else "yes" if game.scenarios.has_common_noise else "no"
    monotone = {True: "yes", False: "no", None: "unknown"}[game.monotone]
    return (*game.shape, "none" if game.horizon is None else game.horizon, len(game.populations), monotone, noise)


@dataclass
class Command:
    """Show the games: their size, whether they are monotone, and whether they have common noise."""

    def run(self) -> None:
        print(text_table([("game", *HEADER), *((name, *facts(make_game(name))) for name in list_games())]))
