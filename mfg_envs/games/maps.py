"""Text maps, and the moves of a player on one."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfg_envs._support.checks import as_integer, max_cells
from mfg_envs._support.text import read_text
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError
from mfg_envs.grid import Grid

MOVE_NAMES = ("stay", "up", "down", "left", "right")
MOVES = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])

Cell = tuple[int, int]
_Numbered = list[tuple[int, str]]
_HEADER = ("type", "height", "width")
_HEADER_FORM = "a Moving AI map opens with lines such as 'type octile', 'height 32', 'width 32' and 'map'"


class Map(NamedTuple):
    rows: tuple[str, ...]
    grid: Grid
    start: Cell
    goal: Cell  # The first of `goals`.
    goals: tuple[Cell, ...] = ()


def walk(grid: Grid) -> Array:
    """(cells, moves): where each move leads. A wall stops it, and a wall cell leads to itself."""
    wall = np.zeros(grid.size, dtype=bool)
    wall[list(grid.walls)] = True
    targets = grid.shifted(MOVES)
    return np.where(wall[targets] | wall[:, None], np.arange(grid.size)[:, None], targets)


def read_lines(layout: str | os.PathLike[str] | Sequence[str]) -> tuple[str, list[str]]:
    """A name for messages, and the lines of a map that is given as a path or as a list of rows."""
    if isinstance(layout, str | os.PathLike):
        # A map past this size is past the limit on cells at any horizon.
        return f"Map {os.fspath(layout)}", read_text(Path(layout), max_cells() // len(MOVES)).split("\n")
    if isinstance(layout, list | tuple) and all(isinstance(row, str) for row in layout):
        return "The map", list(layout)
    raise InputError(f"layout must be the path of a text map, or a list of its rows; got {layout!r}")


def parse_map(name: str, lines: Sequence[str], start: object = None, goal: object = None) -> Map:
    """`#` is a wall and `.` floor; one `S` marks the start and `G` a goal, unless `start` and `goal` replace them.

    A Moving AI map is known by its header, and its rows are put in our own letters.
    """
    numbered = [(number, line.rstrip()) for number, line in enumerate(lines, 1)]
    filled = [index for index, (_, line) in enumerate(numbered) if line]
    if not filled:
        raise InputError(f"{name} is empty")
    numbered = numbered[filled[0] : filled[-1] + 1]
    if numbered[0][1].split()[0].lower() in _HEADER:
        rows = _moving_ai_rows(name, numbered)
        if start is None or goal is None:
            raise InputError(f"{name} is a Moving AI map, which marks no start or goal: give both, as (row, column)")
    else:
        rows = _checked_rows(name, numbered, "#.SG", len(numbered[0][1]), "the first has")
    cells, width = np.frombuffer("".join(rows).encode(), dtype=np.uint8), len(rows[0])
    starts, goals = ([divmod(cell, width) for cell in np.flatnonzero(cells == ord(mark)).tolist()] for mark in "SG")
    if start is not None:
        starts = [_floor_cell("start", start, rows)]
    if goal is not None:
        goals = [_floor_cell("goal", cell, rows) for cell in _one_or_several(goal)]
    if len(starts) != 1:
        raise InputError(f"{name} must have exactly one S; it has {len(starts)}. Or give start=(row, column).")
    if not goals:
        raise InputError(f"{name} must have at least one G; it has 0. Or give goal=(row, column).")
    grid = Grid((len(rows), width), walls=tuple(np.flatnonzero(cells == ord("#"))))
    return Map(rows, grid, starts[0], goals[0], tuple(goals))


def _checked_rows(name: str, numbered: _Numbered, letters: str, width: int, source: str) -> tuple[str, ...]:
    for number, line in numbered:
        if rest := line.lstrip(letters + letters.lower()):
            column = len(line) - len(rest) + 1
            raise InputError(f"{name}, line {number}, column {column}: {rest[0]!r} is none of {' '.join(letters)}")
        if len(line) != width:
            raise InputError(
                f"{name}, line {number}, column {min(len(line), width) + 1}: "
                f"the row has {len(line)} cells, but {source} {width}"
            )
    return tuple(line.upper() for _, line in numbered)


def _moving_ai_rows(name: str, numbered: _Numbered) -> tuple[str, ...]:
    sizes: dict[str, int] = {}
    # The header's height shows whether a row is missing, so blank lines do no harm.
    remaining = ((number, line) for number, line in numbered if line)
    for number, line in remaining:
        key, *values = line.lower().split()
        if key == "map" and not values and len(sizes) == 2:
            break
        if key in ("height", "width") and key not in sizes and re.fullmatch(r"0*[1-9][0-9]{0,8}", " ".join(values)):
            sizes[key] = int(values[0])
        elif key != "type":
            raise InputError(f"{name}, line {number}: {_HEADER_FORM}; got {line[:40]!r}")
    else:
        raise InputError(f"{name}, line {numbered[-1][0]}: the file ends here, but {_HEADER_FORM}")
    body = list(remaining)
    rows = _checked_rows(name, body, ".GS@OTW", sizes["width"], "the header's width is")
    if len(rows) != sizes["height"]:
        number = body[sizes["height"]][0] if len(rows) > sizes["height"] else numbered[-1][0]
        raise InputError(
            f"{name}, line {number}: the map has {len(rows)} rows, but the header's height is {sizes['height']}"
        )
    return tuple(row.translate(str.maketrans("GS@OTW", "..####")) for row in rows)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _one_or_several(cells: Any) -> list[Any]:
    return list(cells) if _is_list(cells) and any(map(_is_list, cells)) else [cells]


def _floor_cell(name: str, cell: Any, rows: Sequence[str]) -> Cell:
    if not _is_list(cell) or len(cell) != 2:
        raise InputError(f"{name} must be (row, column), counted from 0 at the top left; got {cell!r}")
    row = as_integer(f"The row of {name}", cell[0], 0, len(rows) - 1)
    column = as_integer(f"The column of {name}", cell[1], 0, len(rows[0]) - 1)
    if rows[row][column] == "#":
        raise InputError(f"{name} ({row}, {column}) is a wall. Give (row, column), counted from 0 at the top left.")
    return row, column


def distance_to_goal(layout: Map) -> Array:
    """(cells,): the steps to the nearest goal, were there no walls."""
    steps = np.full(layout.grid.shape, sum(layout.grid.shape))
    steps[tuple(np.transpose(layout.goals))] = 0
    # This distance is a sum over the axes, so a pass each way along each axis finds it.
    for _ in range(2):
        place = np.arange(steps.shape[1])
        forward = np.minimum.accumulate(steps - place, axis=1) + place
        backward = np.minimum.accumulate((steps + place)[:, ::-1], axis=1)[:, ::-1] - place
        steps = np.minimum(forward, backward).T
    return steps.ravel()
