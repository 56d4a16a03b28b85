"""What a user's game depends on besides its code and its arguments: the data that it reads.

Python reports the files that it opens. What a C library or another module supplies shows in the game's numbers.
"""

import hashlib
import json
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from mfg_agents.problems import as_problem
from mfg_agents.recipes.recipe import Recipe, build_game
from mfg_agents.recipes.user_code import forget, is_installed, is_source
from mfg_agents.runs.storage import write_text
from mfg_envs import ContinuousGame, Game, population_flow
from mfg_envs.finite.masks import legal_actions
from mfg_envs.finite.tables import reward_table

INPUTS = ".game-inputs.json"
_CODE_SUFFIXES = (".py", ".pyc", ".nbi", ".nbc")
_SYSTEM_FOLDERS = ("/proc", "/sys", "/dev", "/etc", "/usr/share")
#: While a game is being observed, the files that Python has opened.
_recordings: list[set[Path]] = []


class GameInputs(NamedTuple):
    #: A digest of each data file, by its name alone, so that a study's folder may move.
    files: dict[str, str]
    #: A few sums over the game's rewards and flow. Empty for a simulator.
    fingerprint: list[float]

    def changes_since(self, earlier: Self) -> list[str]:
        """What differs, in words."""
        changes = [name for name, digest in self.files.items() if earlier.files.get(name, digest) != digest]
        if changes or not (self.fingerprint and earlier.fingerprint):
            return changes
        # Another processor may round otherwise.
        is_same = np.allclose(self.fingerprint, earlier.fingerprint, rtol=1e-10, atol=1e-9, equal_nan=True)
        return [] if is_same else ["the game's rewards or transitions"]

    def save(self, folder: Path) -> None:
        write_text(folder / INPUTS, json.dumps(self._asdict()))

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        try:
            stored = json.loads((folder / INPUTS).read_bytes())
            return cls(dict(stored["files"]), list(stored["fingerprint"]))
        except (OSError, ValueError, KeyError, TypeError):
            return None


@cache  # Once, since an audit hook cannot be removed.
def _record_opened_files() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _recordings:
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_CREAT):
                _recordings[-1].add(Path(os.fsdecode(path)).absolute())

    sys.addaudithook(note)


def _data_digests(paths: set[Path]) -> dict[str, str]:
    digests: dict[str, str] = {}
    for path in sorted(paths):
        is_system = is_installed(path) or any(map(path.is_relative_to, _SYSTEM_FOLDERS))
        if path.suffix not in _CODE_SUFFIXES and path.is_file() and not is_system:
            with suppress(OSError), path.open("rb") as file:
                digests[path.name] = digests.get(path.name, "") + hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def _fingerprint(game: Game) -> list[float]:
    """Randomly weighted sums of the flow of one fixed policy, and of the rewards at that flow."""
    rng = np.random.default_rng(0)
    choices = 1 + rng.random(game.shape[1:])
    legal = legal_actions(game)
    if legal is not None:
        choices = choices * legal
    policy = np.broadcast_to(choices / choices.sum(axis=-1, keepdims=True), game.shape).copy()
    flow = population_flow(game, policy)
    # arcsinh keeps a huge penalty from drowning the other rewards.
    rewards = np.arcsinh(reward_table(game, np.arange(game.shape[0]), flow))
    if legal is not None:
        rewards = np.where(legal, rewards, 0.0)
    sums = [float(np.vdot(rng.random(table.shape) - 0.5, table)) for table in (flow, rewards, game.node_weight)]
    return [game.discount, *sums]


def observe_game(recipe: Recipe) -> GameInputs:
    """Builds the recipe's game anew, and notes what it reads. A built-in game's arguments already say it all."""
    if not is_source(recipe.game):
        return GameInputs({}, [])
    forget(recipe.game)
    fingerprint = []
    _record_opened_files()
    _recordings.append(set())
    try:
        game = build_game(recipe.game, recipe.game_args, {})
        # Faulty rules are for the run to report: they must not stop the study's other runs.
        with suppress(Exception, SystemExit):
            if isinstance(game, Game):
                fingerprint = _fingerprint(game)
            elif isinstance(game, ContinuousGame):
                fingerprint = [] if (sums := as_problem(game).fingerprint()) is None else sums.tolist()
    finally:
        paths = _recordings.pop()
    return GameInputs(_data_digests(paths), fingerprint)
