"""Checks that the parts and the game which were made again are those that a stored run had."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mfg_agents.runs.arguments import UNKNOWN, from_json, is_opaque, to_json
from mfg_agents.runs.storage import Json
from mfg_agents.scoring import Scoring
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError


def require_same_parts(stored: Json, now: Json) -> None:
    """Compare two configurations. Another method would make the second half of a run contradict the first."""
    for kind in ("solver", "agent", "density"):
        if stored[kind] is None or now[kind] is None:
            if now[kind] is not None:
                raise InputError(f"This run's config.json is damaged: it names no {kind}, and its solver has one")
            continue
        if now[kind]["class"] != stored[kind]["class"]:
            raise InputError(f"This run's {kind} is a {stored[kind]['class']}; got a {now[kind]['class']}")
        had, has = (to_json(from_json(config[kind]["arguments"])) for config in (stored, now))
        for key in sorted((had.keys() & has.keys()) - {"initial_policy"}):
            # A function that draws starts is known by the scores on them, and not by its name.
            is_comparable = UNKNOWN not in (had[key], has[key]) and not (key == "starts" and is_opaque(had[key]))
            if is_comparable and had[key] != has[key]:
                raise InputError(f"This run's {kind} had {key}={had[key]!r}; got {has[key]!r}. Give it as it was.")


def require_same_game(
    folder: Path, logged: Mapping[str, Array], round: int, measured: Mapping[str, float], scoring: Scoring
) -> None:
    """A finite game is known by the stored policy's scores, which must be as in that round, in any unit of reward."""
    # Bounds meet the same paths in every round. Other samples differ between processors, so a fingerprint serves there.
    has_fixed_paths = scoring.has_upper_bound and "return_se" in logged and np.isfinite(logged["return_se"][round])
    if scoring.has_errors and not has_fixed_paths:
        return
    names = [name for name in (("return",) if scoring.game else ("exploitability", "return")) if name in logged]
    then, now = [logged[name][round] for name in names], [measured.get(name, math.nan) for name in names]
    # A policy that sees the crowd works in float32, which processors round apart.
    precision = 1e-5 if scoring.over_starts or scoring.has_upper_bound else 1e-9
    rounding = precision * sum(abs(logged[name][index]) for name in names for index in (0, round))
    if not np.allclose(now, then, rtol=1e-6, atol=rounding):
        figures = ", and ".join(
            f"{name} {a:.8g} in place of {b:.8g}" for name, a, b in zip(names, now, then, strict=True)
        )
        what = "the game, or these are not the starts," if scoring.over_starts else "the game"
        raise InputError(
            f"This is not {what} of {folder}: the stored policy has {figures}. Give the same game and arguments as "
            "when the run began."
        )


def require_same_fingerprint(folder: Path, stored: Array | None, now: Array | None) -> None:
    """A game without tables is known by the figures of some seeded episodes."""
    if stored is not None and (now is None or now.shape != stored.shape or not np.allclose(now, stored, 1e-6, 0)):
        raise InputError(
            f"This is not the game of {folder}: the same seeded episodes give other returns than when the run began. "
            "Name the game as it was, or start a new run."
        )
