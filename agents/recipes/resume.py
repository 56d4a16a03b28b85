"""A stored run's solver as it was at its checkpoint: to continue the run, or for its agent's network."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mfg_agents.problems.base import EnvOptions
from mfg_agents.protocols import NotResumableError, OnRound, Task
from mfg_agents.recipes.checks import require_same_fingerprint, require_same_game, require_same_parts
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.responders.sb3.agent import SB3Agent
from mfg_agents.runs.config import PARTS, as_budget, read_config
from mfg_agents.runs.folder import CHECKPOINT, CONFIG, RunFolder, as_folder, load_checkpoint, load_run, locked
from mfg_agents.runs.history import COUNTS
from mfg_agents.runs.result import Result
from mfg_agents.runs.run import Run
from mfg_agents.runs.storage import Json, reading
from mfg_agents.solvers.solver import Solver
from mfg_envs._support.checks import as_integer, as_number
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError


def _build_solver(config: Json, named: Mapping[str, object]) -> Solver:
    """The run's solver before its first round. `config` gains the arguments that its built-in parts have gained."""
    solver = Recipe.from_config(config, named).build()
    # Arguments that were read from a part's attributes are compared with its attributes again.
    solver.sources = {kind: source for kind, source in solver.sources.items() if config[kind]["from_call"]}
    now = solver.describe(config["iterations"], config["target"], config["checkpoint_seconds"])
    require_same_parts(config, now)
    for kind in PARTS:
        if config[kind] and now[kind] and not (config[kind]["own_code"] or now[kind]["own_code"]):
            config[kind]["arguments"] = now[kind]["arguments"] | config[kind]["arguments"]
    return solver


def restore_solver(folder: Path, config: Json, named: Mapping[str, object]) -> tuple[Solver, Array | None]:
    """The solver as it was at the checkpoint, and its game's fingerprint."""
    checkpoint = load_checkpoint(folder)
    solver = _build_solver(config, named)
    fingerprint = solver.problem.fingerprint()
    require_same_fingerprint(folder, checkpoint["fingerprint"], fingerprint)
    with reading(folder / CHECKPOINT):
        state, history = checkpoint["solver"], solver.history
        history.restore(checkpoint["metrics"], checkpoint["curves"])
        if state is None:
            raise NotResumableError(f"{config['solver']['name']} has no state_dict, so {folder} cannot be resumed")
        solver.iteration = int(checkpoint["round"])
        solver.ledger.restore({name: int(history.last(name)) for name in COUNTS[1:] if name in history.columns})
        solver.problem.last_flow = checkpoint["flow"]
        solver.load_state_dict(state)
    logged = {name: checkpoint["metrics"][name] for name in checkpoint["comparable"]}
    require_same_game(folder, logged, solver.iteration, solver.measure(), solver.problem.scoring)
    return solver, fingerprint


def resume_run(
    run: str | os.PathLike[str],
    iterations: int | None = None,
    *,
    target: float | None = None,
    game: object = None,
    agent: object = None,
    density: object = None,
    solver: object = None,
    on_round: OnRound | None = None,
    budget: int | None = None,
    starts: object = None,
    progress: bool | None = None,
) -> Result:
    """Continue a run from its checkpoint, with the numbers that an unbroken run would give.

    Built-in parts are made again from the run's settings. No code is imported because a folder names it, so a part that
    is your own code must be given again. Give it as an object, or as a source: `"MODULE:NAME"` or
    `"path/to/file.py:NAME"`, which is called with the stored arguments.

    Args:
        run: the run's folder.
        iterations: the new last round, counted from the start of the run. By default it stays as it was.
        target: a new exploitability to stop at. By default it stays as it was.
        game: the run's game, if it is your own code.
        agent: the run's agent, if it is your own code.
        density: the run's density estimator, if it is your own code.
        solver: the run's solver, if it is your own code. Give its class or its source, and not an object.
        on_round: a function that is called with each round's metrics, as a dict.
        budget: a new total of environment steps to stop at. By default it stays as it was.
        starts: the function that drew the run's starts, if one did, or its source.
        progress: whether to show a progress bar. None shows one in a Jupyter kernel, and nowhere else.

    Returns:
        The result, with the metrics of every round from 0.

    Raises:
        ValueError: if the folder is damaged or in use, if a part is missing or is not the one that the run had, or if
            the run is already past `iterations`.
    """
    folder = as_folder(run)
    read_config(folder / CONFIG)  # Before the lock, which would leave a file in a folder that is no run.
    files = RunFolder(folder)
    with locked(folder):
        config = read_config(folder / CONFIG)
        if target is not None:
            config["target"] = as_number("target", target, 0)
        config |= as_budget(budget)
        named = {"game": game, "agent": agent, "density": density, "solver": solver, "starts": starts}
        restored, fingerprint = restore_solver(folder, config, named)
        if iterations is not None:
            config["iterations"] = as_integer("iterations", iterations, 0)
        if config["iterations"] < restored.iteration:
            raise InputError(
                f"{folder} is already at round {restored.iteration}; got iterations={config['iterations']}. It counts "
                "from the start of the run, so give a higher number."
            )
        rest = Run(restored, config, on_round, progress)
        with files.opened(config, rest.snapshot(), fingerprint):
            return rest.play(files)


def load_network(
    run: str | os.PathLike[str],
    *,
    game: object = None,
    agent: object = None,
    density: object = None,
    solver: object = None,
    starts: object = None,
) -> Any:
    """Rebuild the last network of a run of `SB3Agent`. Nothing is unpickled or written.

    That network is one response, and not the equilibrium. The equilibrium is the average of all responses, which
    `load_run` gives.

    The model's environment has the run's flow, or with `starts` the paths that the next round would draw. Features
    describe the crowd, so the network may act differently there than against the flow that it trained on. A
    `VecNormalize` has its last statistics, frozen. A `Box` of actions is scaled to the range from −1 to 1, in the model
    and in its environment alike. A `MaskablePPO` needs its masks, as in `model.predict(observations,
    action_masks=get_action_masks(model.get_env()))`.

    Args:
        run: the run's folder.
        game: the run's game, if it is your own code. Give it as for `resume_run`.
        agent: the run's agent, if it is your own code or has a `callback` or a `wrap`. An object that is given here
            gets the run's state.
        density: the run's density estimator, if it is your own code.
        solver: the run's solver, if it is your own code.
        starts: the function that drew the run's starts, if one did.

    Returns:
        A Stable-Baselines3 model, whose `get_env()` gives that environment.

    Raises:
        ValueError: if the run's agent is no `SB3Agent` or has not trained yet, or if a part is missing or is not the
            run's.
    """
    folder = as_folder(run)
    config = read_config(folder / CONFIG)
    refusal = InputError(f"{folder} is not a run of SB3Agent, so it has no network. load_run gives its policy.")
    if config["agent"] is None:
        raise refusal
    named = {"game": game, "agent": agent, "density": density, "solver": solver, "starts": starts}
    restored, _ = restore_solver(folder, config, named)
    learner, problem = getattr(restored, "agent", None), restored.problem
    if not isinstance(learner, SB3Agent):
        raise refusal
    if not learner.rounds_trained:
        raise InputError(f"{folder} has no network yet, as its agent has not trained. Resume it for a round.")
    crowd = restored.crowd() if problem.kind == "crowds" else problem.as_crowd(load_run(folder).flow)  # type: ignore[attr-defined]
    arguments = learner.configure(Task(problem.game, problem.kind == "crowds", restored.is_self_play))
    env = problem.env_in(crowd, EnvOptions(arguments["observation"], arguments["num_envs"]))
    with reading(folder / CHECKPOINT):
        return learner.last_model(env)
