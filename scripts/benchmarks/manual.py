"""Every command and every public function, on a small input and on one that is ten times as large."""

import io
import itertools
import shlex
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mfg_agents as agents
import mfg_envs as envs
from mfg_envs import games
from mfg_envs.errors import import_extra
from mfg_scripts.benchmarks.timing import Clock, Row, Work, until_missing
from mfg_scripts.cli import main

#: Quick work is repeated for this many seconds, and the mean counts.
_LEAST_SECONDS = 0.05
#: This process does not see their processor time, so they get the time that passes.
_IN_A_WORKER = ("mfg sweep", "mfg score", "mfg tune", "mfg reproduce")
_FOLDERS = map("run{}".format, itertools.count())


def _mfg(line: str, size: int) -> str:
    """Run a command in this process, so without its imports. Returns the new folder that `{out}` stands for."""
    out, said = next(_FOLDERS), io.StringIO()
    Path("study.toml").write_text(f'games = ["SIS-v0"]\nagents = ["exact"]\niterations = 5\nseeds = {[*range(size)]}')
    Path("space.toml").write_text("temperature = { low = 0.01, high = 1.0 }")
    with redirect_stdout(said), redirect_stderr(said):
        if main(shlex.split(line.format(n=size, out=out))):
            raise RuntimeError(f"mfg {line} failed: {said.getvalue()}")
    return out


def _command(line: str) -> Callable[[int], Work]:
    return lambda size: partial(_mfg, line, size)


def _on_run(work: Callable[[str], object], train: str = "exact") -> Callable[[int], Work]:
    return lambda size: partial(work, _mfg(f"{_TRAIN} {train}", size))


def _on_beach(work: Callable[[Any, Any, Any], object]) -> Callable[[int], Work]:
    """`work` gets a beach, its uniform policy and that policy's flow."""

    def prepare(size: int) -> Work:
        policy = envs.uniform_policy(game := games.BeachBar(size))
        return partial(work, game, policy, envs.population_flow(game, policy))

    return prepare


def _episode(env: Any) -> None:
    env.reset(seed=0)
    for _ in range(15):
        env.step(env.action_space.sample())


def _among_players(count: int) -> None:
    env = envs.parallel_env(games.BeachBar(), count)
    env.reset(seed=0)
    while env.agents:
        env.step(dict.fromkeys(env.agents, 1))


def _in_plaza(function: Callable[..., object]) -> Callable[[int], Work]:
    return lambda count: partial(function, games.Plaza(), lambda rows: np.zeros((len(rows), 2)), count)


def _ring(size: int) -> envs.Game:
    """A game with no declared derivatives, so that its optimum needs finite differences."""
    steps = np.stack([np.roll(np.eye(size), move, axis=1) for move in (-1, 0, 1)], axis=1)
    private = np.cos(2 * np.pi * np.arange(size) / size)[:, None] - [0.1, 0, 0.1]
    return games.CustomGame(np.full(size, 1 / size), 5, lambda _, crowd: private - size * crowd[:, None], steps)


def _converted(size: int) -> Work:
    return partial(games.from_mfglib, import_extra("mfglib.env", "peers").Environment.beach_bar(n=size))


def _tuning(trials: int) -> Work:
    for module in ("optuna", "tomli_w"):  # The command would only report that one is missing, and fail.
        import_extra(module, "tune")
    return partial(_mfg, f"tune exact --space space.toml --trials {{n}} {_QUICK}", trials)


def _calibration(horizon: int) -> Work:
    return partial(agents.calibrate, partial(games.SIS, horizon=horizon), {"recovery": (0.1, 0.9)}, _INFECTED)


_INFECTED = {"share_infected": 0.4}
_TRAIN = "train BeachBar-v0 --game-args n_states={n} --iterations 2 --out {out} --agent"
_QUICK = "--quick --workers 1 --out {out}"
#: For each, what grows, its small size, and a function from a size to the work. A size of 0 cannot grow.
WORKS: dict[str, tuple[str, int, Callable[[int], Work]]] = {
    "mfg list": ("", 0, _command("list")),
    "mfg solve": ("states", 30, _command("solve BeachBar-v0 --game-args n_states={n} --out {out}")),
    "mfg train": ("states", 100, _command(f"{_TRAIN} q-learning")),
    "mfg resume": ("states", 100, _on_run(lambda run: _mfg(f"resume {run} --iterations {_later(run)}", 0))),
    "mfg plot": ("states", 100, _on_run(lambda run: _mfg(f"plot {run} --out {{out}}", 0))),
    "mfg export": ("states", 100, _on_run(lambda run: _mfg(f"export {run} --out {{out}}", 0))),
    "mfg evaluate": ("states", 10, _on_run(lambda run: _mfg(f"evaluate {run}", 0))),
    "mfg sweep": ("runs", 1, _command("sweep study.toml --workers 1 --out {out}")),
    "mfg score": ("steps", 1000, _command(f"score q-learning --agent-args steps={{n}} {_QUICK}")),
    "mfg tune": ("trials", 1, _tuning),
    "mfg reproduce": ("", 0, _command(f"reproduce --only beach-bar {_QUICK}")),
    "solve": ("states", 30, _on_beach(lambda game, *_: agents.solve(game))),
    "solve_convex": ("states", 10, _on_beach(lambda game, *_: agents.solve_convex(game))),
    "social_optimum": ("states", 20, lambda n: partial(agents.social_optimum, _ring(n), tries=3)),
    "find_equilibria": ("times", 5, lambda n: partial(agents.find_equilibria, games.SIS(horizon=n), 8)),
    "price_of_anarchy": ("times", 2, lambda n: partial(agents.price_of_anarchy, games.SIS(horizon=n), 4)),
    "calibrate": ("times", 2, _calibration),
    "load_run": ("states", 1000, _on_run(agents.load_run)),
    "resume_run": ("states", 100, _on_run(lambda run: agents.resume_run(run, _later(run)))),
    "plot": ("states", 100, _on_run(lambda run: agents.plot(run, "flow", "flow.png"))),
    "load_network": ("states", 100, _on_run(agents.load_network, "ppo --agent-args steps=512")),
    "list_games": ("", 0, lambda _: envs.list_games),
    "make_game": ("states", 1000, lambda n: partial(envs.make_game, "BeachBar-v0", n_states=n)),
    "check_game": ("states", 1000, _on_beach(lambda game, *_: envs.check_game(game))),
    "uniform_policy": ("states", 1000, _on_beach(lambda game, *_: envs.uniform_policy(game))),
    "population_flow": ("states", 1000, _on_beach(lambda game, policy, _: envs.population_flow(game, policy))),
    "best_response": ("states", 1000, _on_beach(lambda game, _, flow: envs.best_response(game, flow))),
    "q_values": ("states", 1000, _on_beach(lambda game, _, flow: envs.q_values(game, flow))),
    "expected_return": ("states", 1000, _on_beach(envs.expected_return)),
    "exploitability": ("states", 1000, _on_beach(lambda game, policy, _: envs.exploitability(game, policy))),
    "exploitability_by_population": (
        "states", 1000, _on_beach(lambda game, policy, _: envs.exploitability_by_population(game, policy))
    ),
    "exploitability_bounds": (
        "states", 1000, _on_beach(lambda game, policy, _: envs.exploitability_bounds(game, policy))
    ),
    "log_density": ("states", 1000, _on_beach(lambda _, __, flow: envs.log_density(flow))),
    "rouwenhorst": ("levels", 20, lambda n: partial(envs.rouwenhorst, n, 0.9, 0.2)),
    "split_between": ("values", 10_000, lambda n: partial(envs.split_between, np.arange(n), np.arange(n) / 2)),
    "savings_transition": (
        "levels", 1000, lambda n: partial(envs.savings_transition, np.arange(n), np.ones((2 * n, 20)), np.eye(2))
    ),
    "make_env": ("states", 1000, _on_beach(lambda game, *_: _episode(envs.make_env(game)))),
    "make_vec_env": ("players", 1000, lambda n: lambda: _episode(envs.make_vec_env(games.BeachBar(), None, n))),
    "make_crowd_env": ("states", 100, _on_beach(lambda game, policy, _: _episode(envs.make_crowd_env(game, policy)))),
    "make_planner_env": ("states", 1000, _on_beach(lambda game, *_: _episode(envs.make_planner_env(game)))),
    "parallel_env": ("players", 1000, lambda n: partial(_among_players, n)),
    "set_flow": ("states", 1000, _on_beach(lambda game, _, flow: envs.set_flow(envs.make_env(game), flow))),
    "centre_rewards": ("states", 1000, _on_beach(lambda game, *_: _episode(envs.centre_rewards(envs.make_env(game))))),
    "env_factory": ("states", 1000, _on_beach(lambda game, *_: _episode(agents.env_factory(envs.make_env(game))()))),
    "as_sb3_vec_env": (
        "players", 1000, lambda n: lambda: agents.as_sb3_vec_env(envs.make_vec_env(games.BeachBar(), None, n)).reset()
    ),
    "tabulate": (
        "states", 1000, _on_beach(lambda game, *_: agents.tabulate(envs.make_env(game), lambda rows: rows[:, 1] % 3))
    ),
    "sample_flow": ("players", 1000, _in_plaza(envs.sample_flow)),
    "score_policy": ("players", 300, _in_plaza(envs.score_policy)),
    "from_gymnasium": ("times", 10, lambda n: partial(games.from_gymnasium, "FrozenLake-v1", n, aversion=1)),
    "from_mfglib": ("states", 10, _converted),
    "with_signals": ("states", 20, lambda n: partial(games.with_signals, games.BeachBar(n, 2), np.full((n, 2), 0.5))),
}  # fmt: skip


def _later(run: str) -> int:
    return agents.load_run(run).policy_round + 2


def _mean_seconds(work: Work, now: Callable[[], float]) -> float:
    started, count = now(), 0
    while (taken := now() - started) < _LEAST_SECONDS:
        work()
        count += 1
    return taken / count


def _timed(name: str) -> Iterator[Row]:
    unit, size, prepare = WORKS[name]
    now = time.perf_counter if name in _IN_A_WORKER else time.process_time
    with tempfile.TemporaryDirectory() as folder, chdir(folder), warnings.catch_warnings(action="ignore"):
        (small := prepare(size))()  # The first call imports and compiles.
        before = _mean_seconds(small, now)
        after = _mean_seconds(prepare(10 * size), now) if size else before
    yield Row(f"{name}, {10 * size:,} {unit}", after, "s", f"{size:,}", before) if size else Row(name, before)


def manual(clock: Clock) -> Iterator[Row]:
    """Each is timed once, whatever the clock's repeats are."""
    for name in WORKS:
        for row in until_missing(_timed(name)):
            yield row._replace(work=name) if row.ours is None else row
