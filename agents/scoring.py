"""In which columns of a run's log its score stands, and what kind of score that is."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from mfg_envs.score import Kind, Score

LOWER_BOUND, UPPER_BOUND = "exploitability_lower_bound", "exploitability_upper_bound"
_COLUMNS = {"exact": "exploitability", "estimate": "exploitability", "lower bound": LOWER_BOUND}


class Scoring(NamedTuple):
    """What a run knows of exploitability. Its problem says so, and nothing is read off the names of columns."""

    #: "exact", "estimate" or "lower bound": the kind of the figure that scores the run.
    kind: Kind = "exact"
    #: Whether each figure has its standard error beside it, in the column NAME_se.
    has_errors: bool = False
    has_upper_bound: bool = False
    #: Whether each figure is a mean over test starts.
    over_starts: bool = False
    #: "tolled" or "regularised", if the score is for that game. The game's own is then `plain_exploitability`.
    game: str = ""

    @staticmethod
    def beside_plain(row: Mapping[str, float], exploitability: float) -> dict[str, float]:
        """A round's scores, with the exploitability in such a game in place of the game's own."""
        kept = {name: value for name, value in row.items() if not name.startswith("exploitability_")}
        return kept | {"exploitability": exploitability, "plain_exploitability": row["exploitability"]}

    @property
    def column(self) -> str:
        return _COLUMNS[self.kind]

    @property
    def is_bound(self) -> bool:
        return self.kind == "lower bound"

    @property
    def error_column(self) -> str | None:
        return f"{self.column}_se" if self.has_errors else None

    @property
    def worst_column(self) -> str | None:
        """Only for exact scores: the largest of many noisy bounds errs upward, and so is no bound."""
        return f"{self.column}_worst" if self.over_starts and self.kind == "exact" else None

    @property
    def name(self) -> str:
        """The score in words, as for an axis."""
        if self.is_bound:
            return "sampled lower bound on exploitability"
        return "exploitability" if self.kind == "exact" else "sampled exploitability"

    def scores(self, row: Mapping[str, float]) -> list[Score]:
        """A round's score, and after it the upper bound if there is one."""
        columns: dict[str, Kind] = {self.column: self.kind}
        if self.has_upper_bound:
            columns[UPPER_BOUND] = "upper bound"
        no_error = 0.0 if self.kind == "exact" else math.nan
        return [
            Score(row.get(name, math.nan), row.get(f"{name}_se", math.nan) if self.has_errors else no_error, kind)
            for name, kind in columns.items()
        ]

    def text(self, row: Mapping[str, float]) -> str:
        """A round's score in words."""
        score, *upper = self.scores(row)
        where = " over the test starts" if self.over_starts else self.game and f" in the {self.game} game"
        if upper:
            return f"sampled bounds on exploitability{where} {score.text()} and {upper[0].text()} (standard errors)"
        if self.is_bound and math.isnan(score):
            return "no score"
        text = f"{self.name if self.is_bound else 'exploitability'} {score.text()}{where}"
        if self.worst_column:
            return f"{text} (worst {row[self.worst_column]:.4g})"
        return f"{text} (standard error)" if score.has_error else text
