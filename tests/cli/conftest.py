import pytest

from vscopf.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """A command in an empty folder: its exit status, its output and its errors."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run
