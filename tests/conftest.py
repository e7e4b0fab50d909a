import json
import os
import tempfile
import warnings

# Set before drugjax loads, so that tests neither read nor fill the user's own cache.
os.environ.setdefault("DRUGJAX_CACHE", os.path.join(tempfile.gettempdir(), "drugjax-test-cache"))

import hypothesis
import pytest
from helpers import CASES

import drugjax as dj
from drugjax.cli.main import run

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Files with slow tests go first, so that no worker is left with one alone at the end."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(scope="session")
def flu():
    return dj.fit(CASES / "flu" / "fit.toml", seed=1, progress=False)


@pytest.fixture(scope="session")
def indonesia():
    return dj.fit("indonesia", progress=False)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings():
            run(list(map(str, arguments)))
        out, err = capsys.readouterr()
        return stop.value.code, json.loads(out) if "--json" in arguments and out else out, err

    return call
