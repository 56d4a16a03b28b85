"""A pytest plug-in that notes which tests run or train a network, and with --only-torch-tests selects those."""

import os
from functools import cache
from pathlib import Path

import pytest
from sitecustomize import note_current_test


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--only-torch-tests", action="store_true", help="run the tests that $TORCH_TESTS lists")


@cache
def _note_once(test: str | None) -> None:
    note_current_test()


def _on_use(*_: object) -> None:
    _note_once(os.environ.get("PYTEST_CURRENT_TEST"))


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if config.getoption("--only-torch-tests"):
        noted = set(Path(os.environ["TORCH_TESTS"]).read_text(encoding="utf-8").splitlines())
        # A fixture is set up for one test, and may serve the others in its file.
        files = {item.path for item in items if f"{item.nodeid} (setup)" in noted}
        items[:] = [item for item in items if item.path in files or f"{item.nodeid} (call)" in noted]
    else:
        from torch.nn.modules.module import register_module_forward_pre_hook
        from torch.optim.optimizer import register_optimizer_step_pre_hook

        register_module_forward_pre_hook(_on_use)
        register_optimizer_step_pre_hook(_on_use)
