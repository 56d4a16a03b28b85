from pathlib import Path

import pytest


@pytest.fixture
def figures(monkeypatch):
    """Every figure that is saved, by the name of its file."""
    from matplotlib.figure import Figure

    saved, save = {}, Figure.savefig

    def keep(figure, draft, **options):
        saved[Path(draft.name).stem.removeprefix(".")] = figure
        save(figure, draft, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return saved
