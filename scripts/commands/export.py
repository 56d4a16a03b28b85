import warnings
from dataclasses import dataclass
from typing import Annotated

from tyro.conf import Positional, arg

from mfg_agents import load_run
from mfg_agents.recipes.completing import views_of
from mfg_agents.runs.folder import as_folder
from mfg_scripts.options import OwnCode, default_is
from mfg_scripts.outputs import discard, require_replaceable
from mfg_scripts.tidy_tables import FILES, tidy_tables, write_lines


@dataclass
class Command:
    """Write a run's flow or particles, policy, values, tolls and statistics as tidy CSV, under the game's own names."""

    folder: Annotated[Positional[str], arg(metavar="RUN")]
    """The run's folder."""
    out: Annotated[str | None, default_is("tables/ in the run's folder")] = None
    """The folder for the tables."""
    game: OwnCode = None
    """If the game is your own code, name it again: path/to/file.py:NAME.
    With it, a policy that sees the crowd is turned into a table, and values that the run lacks are worked out."""
    only_played: bool = False
    """Leave out each action whose probability, or whose share of the flow, is 0."""

    def run(self) -> None:
        folder = as_folder(self.folder)
        out = as_folder(self.out or folder / "tables").absolute()  # A user's game may change the current folder.
        result = load_run(folder)
        views = views_of(result, folder, self.game)
        tables = {name: lines for view in views for name, lines in tidy_tables(view, self.only_played).items()}
        require_replaceable(out / name for name in tables)
        if result.own_flow is None and result.scoring.is_bound:
            warnings.warn("A simulator has no model, so there are no values, and the flow is sampled", stacklevel=2)
        out.mkdir(parents=True, exist_ok=True)
        # Another run's tables would pass for this one's.
        discard(out / name for name in FILES if name not in tables)
        for name, lines in tables.items():
            print(write_lines(lines, out / name))
