"""Starting out: the help, and the files that `new` writes."""

import re

import pytest

from drugjax.cli.main import app

COMMANDS = [command.callback.__name__.replace("_", "-") for command in app.registered_commands]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_made_of_its_own_options(command, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    status, out, _ = cli(command, "--help")
    options, example = re.sub(r"\x1b\[[\d;]*m", "", out).split(f"Example: drugjax {command} ")
    assert status == 0 and "<bool>" not in options
    assert [flag for flag in re.findall(r"--[\w-]+", example) if flag not in options] == []


def test_a_new_model_has_the_r0_of_its_formula_and_is_not_overwritten(cli):
    assert cli("new", "model", "--out", "mine.toml")[0] == 0
    back = 0.2 * 0.4 / (0.4 + 0.4 + 0.02)
    assert cli("r0", "mine.toml", "--json")[1]["r0"] == pytest.approx(0.25 / (0.23 - back))
    status, _, err = cli("new", "model", "--out", "mine.toml")
    assert status == 2 and "--force" in err


def test_a_new_fit_finds_its_model_and_table(cli):
    assert cli("new", "fit", "--out", 'my "first" fit.toml')[0] == 0
    series = cli("data", 'my "first" fit.toml', "--json")[1]["series"]
    assert [len(one["values"]) for one in series] == [4, 7]
