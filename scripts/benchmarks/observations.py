"""Crowds on positions that players do not see, and crowds as images, each at its usual size and at ten times that."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from mfg_envs import make_game, make_vec_env, sample_flow
from mfg_envs.games import from_gymnasium
from mfg_scripts.benchmarks.comparisons import vector_stepper
from mfg_scripts.benchmarks.scaling import tenfold
from mfg_scripts.benchmarks.timing import Clock, Row, Work

_PLAYERS, _CELLS, _ENVS = 250, 100, 128


def _crowd_and_density(game: Any, players: int) -> None:
    flow = sample_flow(game, lambda rows: np.full((len(rows), 2), 0.5), players)
    for time, (states, actions) in enumerate(zip(*flow, strict=True)):
        game.reward(time, states, actions, game.summarise(time, states, actions))


def _image_steps(cells: int) -> Work:
    return vector_stepper(make_vec_env(make_game("BeachBar-v0", n_states=cells), None, _ENVS, "crowd-image"))


def observations(clock: Clock) -> Iterator[Row]:
    positions = {
        "in cells": lambda env: (100 * env.unwrapped.state[:2]).astype(int),
        "on two axes": lambda env: env.unwrapped.state[:2],
    }
    for name, position in positions.items():
        game = from_gymnasium("CartPole-v1", 19, aversion=1, position=position)
        base, large = (partial(_crowd_and_density, game, count) for count in (_PLAYERS, 10 * _PLAYERS))
        yield from tenfold(clock, f"players: a flow with its aversion, positions {name}", large, f"{_PLAYERS}", base)
    work = f"cells: steps of {_ENVS} beaches with crowd-image"
    yield from tenfold(clock, work, _image_steps(10 * _CELLS), f"{_CELLS}", _image_steps(_CELLS))
