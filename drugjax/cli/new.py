"""`drugjax new`: commented files to start from."""

import json as json_text
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from drugjax.cli import common as cli
from drugjax.cli.common import Force, Json
from drugjax.errors import InputError, require_known

_TEMPLATES = Path(__file__).with_name("templates")
# The files that each kind needs beside it, by the word that stands for their names.
_NEEDS = {
    "model": {},
    "fit": {"MODEL": "model.toml", "DATA": "data.csv"},
    "policy": {"MODEL": "model.toml"},
}


def new(
    kind: Annotated[str, Argument(metavar="KIND", help="model, fit or policy.")],
    out: Annotated[Path, Option(metavar="FILE.toml", help="The file to write.")],
    force: Force = False,
    json: Json = False,
) -> None:
    """Write a commented file that runs as it is, with any model or table that it needs."""
    from drugjax.files.output import require_writable, writing

    require_known("kind", [kind], _NEEDS)
    if out.suffix.lower() != ".toml" or not out.name.isprintable():
        raise InputError(f"{out}: give a plain name that ends in .toml")
    text, files = (_TEMPLATES / f"{kind}.toml").read_text(), {}
    for word, template in _NEEDS[kind].items():
        beside = out.with_name(f"{out.stem}-{template}")
        text = text.replace(f"= {word}", f"= {json_text.dumps(beside.name, ensure_ascii=False)}")
        files[beside] = (_TEMPLATES / template).read_text()
    files = {out: text, **files}
    for path in files:
        require_writable(path, force)
    for path, content in files.items():
        with writing(path, force) as draft:
            draft.write_text(content.replace(" FILE", f" {path.name}"), encoding="utf-8")
    cli.show(json, {"out": str(out), "files": list(map(str, files))}, [f"Saved {p}" for p in files])
