from dataclasses import dataclass
from pathlib import Path

#: docs/make_game_pages.py writes it from the games, since to build them all takes seconds.
TABLE = Path(__file__).with_name("games.txt")


@dataclass
class Command:
    """Show the games: their size, whether they are monotone, and whether they have common noise."""

    def run(self) -> None:
        print(TABLE.read_text(encoding="utf-8"), end="")
