"""Write docs/what-works-where.md from the cases of the contract test, so that the page says what is tested."""

import runpy
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/what-works-where.md"
#: The page's words for each of the contract's games.
KINDS = {
    "common noise": "Finite, with common noise",
    "no horizon": "Finite and discounted, with no horizon",
    "crowd in transitions": "Finite, with transitions that depend on the crowd",
    "populations": "Finite, with several populations",
    "masks and a crowd of actions": "Finite, with action masks and rewards that depend on the crowd's actions",
    "masks and a stationary crowd": "Finite, with action masks and a stationary crowd",
    "hidden states": "Finite, with hidden states",
    "many starts": "Finite, with one policy for many initial distributions",
    "simulator": "Finite, but known only through a simulator",
    "continuous": "Continuous states and continuous actions",
    "continuous with discrete actions": "Continuous states and discrete actions",
    "continuous from Gymnasium": "A Gymnasium environment with discrete actions and no transition table",
}
TEXT = """# What works where

These tables show which solvers, agents and density estimators accept which kinds of game. They are generated from
[a test](../tests/agents/test_registry_contract.py) that tries each pair on one small game of that kind.

- **yes** means that the pair plays two rounds, and gives the same numbers if it is stopped and resumed. It does not say
  how well the method learns: [the leaderboard](score.md) shows that.
- **no** means that the pair is refused, with a message that gives the reason.

Each column has the name that you give to `--solver`, `--agent` or `--density`.

## Solvers that can learn from samples

Fictitious play and self-play also need an agent that accepts the game. Mirror descent samples if you give it `steps`.

{learners}

## Solvers that need the model

`auto` is the solver behind `solve`, and `moments` finds a policy that sees the crowd. `convex` also requires that the
crowd enters the game only through a logarithmic penalty on crowding. [Which solver when](solvers.md) compares them.

{planners}

## Agents

The agents are tested within fictitious play. An answer in parentheses is not tested, but that agent meets the game
through the same code as `ppo` or `dqn`. The agent `dyna` accepts a simulator only if that can be reset to a chosen
state, which the test's simulator cannot.

{agents}

## Density estimators

A density estimator finds the flow of a policy.

{densities}

<!-- Written by docs/make_what_works_where.py. Edit that script or the test. -->
"""


def table(contract: dict[str, Any], kind: str, names: list[str]) -> str:
    """A row for each game that the contract tries on this kind of part, and a column for each name."""

    def answer(name: str, game: str) -> str:
        word = "no" if contract["refusal_of"](kind, name, game) else "yes"
        return word if (kind, name, game) in contract["CASES"] else f"({word})"

    games = sorted({game for part, _, game in contract["CASES"] if part == kind}, key=list(KINDS).index)
    rows = [["kind of game", *(f"`{name}`" for name in names)], ["---"] * (len(names) + 1)]
    rows += [[KINDS[game], *(answer(name, game) for name in names)] for game in games]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def page() -> str:
    contract = runpy.run_path(str(ROOT / "tests/agents/test_registry_contract.py"))
    names = contract["registry"].names
    planners = [name for name in names("solver") if contract["refusal_of"]("solver", name, "simulator")]
    return TEXT.format(
        learners=table(contract, "solver", [name for name in names("solver") if name not in planners]),
        planners=table(contract, "solver", planners),
        agents=table(contract, "agent", names("agent")),
        densities=table(contract, "density", names("density")),
    )


if __name__ == "__main__":
    sys.path.append(str(ROOT / "tests/support"))  # The test imports its helpers from there.
    PAGE.write_text(page(), encoding="utf-8")
