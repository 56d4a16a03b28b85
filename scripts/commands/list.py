from dataclasses import dataclass

from mfg_envs import Game, list_games, make_game
from mfg_scripts.display import text_table


def common_noise(game: Game) -> str:
    return "yes (merged)" if game.scenarios.merges else "yes" if game.scenarios.has_common_noise else "no"


@dataclass
class Command:
    """Show the games: their size, whether they are monotone, and whether they have common noise."""

    def run(self) -> None:
        rows: list[tuple[object, ...]] = [
            ("game", "nodes", "states", "actions", "horizon", "populations", "monotone", "common noise")
        ]
        for name in list_games():
            game = make_game(name)
            horizon = "none" if game.horizon is None else game.horizon
            monotone = {True: "yes", False: "no", None: "unknown"}[game.monotone]
            rows.append((name, *game.shape, horizon, len(game.populations), monotone, common_noise(game)))
        print(text_table(rows))
