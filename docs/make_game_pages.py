"""Writes the games' pages and pictures, and the table of `mfg list`. Run it after a change to a game.

Ids on the command line limit which pictures are drawn. That of a continuous game takes minutes of training.
"""

import inspect
import re
import sys
from pathlib import Path
from typing import Any

from gymnasium import spaces

from mfg_agents import FictitiousPlay, SB3Agent, plot, solve
from mfg_envs import ContinuousGame, Game, list_games, make_game
from mfg_envs.games import Charging, KrusellSmith
from mfg_scripts.commands.list import TABLE
from mfg_scripts.text import markdown_table, text_table

FOLDER = Path(__file__).parent / "games"
HEADER = ("nodes", "states", "actions", "horizon", "populations", "monotone", "common noise")
CONTINUOUS_ROUNDS = 30
# Merged paths would hide what these games are about.
SEE_THE_CROWD = (Charging, KrusellSmith)
# Six digits would take these many minutes.
TOLERANCES = {"Maze-v0": 1e-3, "BeachBarRandomClosing-v0": 1e-4}


def _size(space: "spaces.Box | spaces.Discrete[Any]") -> object:
    return f"Box({space.shape[0]})" if isinstance(space, spaces.Box) else int(space.n)


def facts(game: Game | ContinuousGame) -> tuple[object, ...]:
    noise = "yes" if game.scenarios.has_common_noise else "no"
    if game.scenarios.merges:
        noise = "yes (merged)"
    monotone = {True: "yes", False: "no", None: "unknown"}[game.monotone]
    if isinstance(game, ContinuousGame):
        sizes = _size(game.state_space), _size(game.action_space)
        return (game.scenarios.n_nodes, *sizes, game.horizon, 1, monotone, noise)
    return (*game.shape, "none" if game.horizon is None else game.horizon, len(game.populations), monotone, noise)


def listing() -> str:
    """What `mfg list` prints."""
    return text_table([("game", *HEADER), *((name, *facts(make_game(name))) for name in list_games())]) + "\n"


def options_of_solve(name: str, game: Game | ContinuousGame) -> dict[str, Any]:
    if isinstance(game, SEE_THE_CROWD):
        return {"sees_crowd": True}
    return {"tolerance": TOLERANCES[name]} if name in TOLERANCES else {}


def shown(game: Game | ContinuousGame) -> str:
    """What a game's picture shows. With one state, the flow over states says nothing."""
    if isinstance(game, SEE_THE_CROWD):
        return "statistics"
    return "flow" if isinstance(game, ContinuousGame) or game.n_states > 1 else "policy"


def description(kind: type) -> list[str]:
    """A class's docstring as Markdown: its opening text, and then each section such as `Args:` as a list."""
    opening, *sections = re.split(r"\n\n(Args|Attributes):\n", inspect.getdoc(kind) or "")
    parts = [opening]
    for title, entries in zip(sections[::2], sections[1::2], strict=True):
        bullets = re.sub(r"^    (\w+):", r"- `\1`:", entries, flags=re.MULTILINE)
        parts += ["## Arguments" if title == "Args" else f"## {title}", re.sub(r"\n +", "\n  ", bullets)]
    return parts


def page(name: str) -> str:
    game = make_game(name)
    arguments = game.arguments() | ({"layout": None} if "layout" in game.arguments() else {})
    call = f"mfg_envs.games.{type(game).__name__}({', '.join(f'{k}={v!r}' for k, v in arguments.items())})"
    opening, *sections = description(type(game))
    parts = [
        f"# {name}",
        opening,
        markdown_table([HEADER, facts(game)]),
        f"This id is `{call}`.",
    ]
    method = f"from `solve(game{''.join(f', {k}={v}' for k, v in options_of_solve(name, game).items())})`"
    if isinstance(game, ContinuousGame):
        method = f"after {CONTINUOUS_ROUNDS} rounds of fictitious play with PPO"
    if (FOLDER / f"{name}.png").exists():
        parts += [f"![The {shown(game)} of {name}]({name}.png)", f"The picture shows the {shown(game)} {method}."]
    return "\n\n".join([*parts, *sections]) + "\n"


def index() -> str:
    rows = [f"| [{name}]({name}.md) | {' | '.join(map(str, facts(make_game(name))))} |" for name in list_games()]
    note = (
        "`mfg list` prints this table. Monotone means the Lasry-Lions condition, under which fictitious play "
        "converges. `Box(n)` marks the n real dimensions of a [continuous game](../write-a-continuous-game.md). "
        "`python docs/make_game_pages.py` writes these pages from the games' docstrings."
    )
    return "\n".join(["# Games", "", note, "", markdown_table([("game", *HEADER)]), *rows]) + "\n"


def pages() -> dict[str, str]:
    return {"README.md": index(), **{f"{name}.md": page(name) for name in list_games()}}


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or list_games():
        game = make_game(name)
        if isinstance(game, ContinuousGame):
            result = FictitiousPlay(game, SB3Agent("PPO")).run(CONTINUOUS_ROUNDS)
        else:
            result = solve(game, **options_of_solve(name, game))
        plot({"flow": result}, shown(game), FOLDER / f"{name}.png")
    for file, text in pages().items():
        (FOLDER / file).write_text(text, encoding="utf-8")
    TABLE.write_text(listing(), encoding="utf-8")


if __name__ == "__main__":
    main()
