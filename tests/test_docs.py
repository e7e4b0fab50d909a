import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT

import drugjax as dj
from drugjax.cli.main import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```(python|console|toml|csv)\n(.*?)```", re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_examples_run(page, cli):
    scope = {"__name__": __name__}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(text, scope)
        elif language == "console":
            for line in text.splitlines():
                status, _, err = cli(*shlex.split(line)[1:])
                assert status == 0, f"{line}: {err}"
        else:
            name, content = text.split("\n", 1)
            Path(name.removeprefix("# ")).write_text(content)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_public_name_and_command_is_documented():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "commands.md"))
    assert [
        name for name in dj.__all__ if f"`{name}`" not in api or not getattr(dj, name).__doc__
    ] == []
    names = [command.callback.__name__.replace("_", "-") for command in app.registered_commands]
    assert [name for name in names if f"| `{name} " not in commands] == []
