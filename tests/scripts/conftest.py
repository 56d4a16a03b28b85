import pytest


@pytest.fixture
def blank_pictures(monkeypatch):
    """Figures are built and their files written, but not rendered, which is most of a small command's time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, file, **options: file.write(b"picture"))
