"""A posterior as one netCDF file that ArviZ opens."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

import xarray as xr

from drugjax.calibration.calibration import Calibration, from_plain, to_plain
from drugjax.calibration.laws import WrittenLaw
from drugjax.calibration.observe import RECORD_FIELDS
from drugjax.calibration.priors import ByLevel, Walk
from drugjax.checks.posterior import Posterior, Record
from drugjax.errors import InputError, located
from drugjax.files.output import writing
from drugjax.model.description import needs_format_2
from drugjax.model.model import Model
from drugjax.text import PathLike

FORMAT = 2
_REMARKS = ("problems", "notes", "rtol")
RESULT_NAME = "fit.nc"


def result_path(place: PathLike) -> Path:
    """`place` itself if it names a netCDF file, or else the result inside that folder."""
    path = Path(place)
    return path if path.suffix == ".nc" else path / RESULT_NAME


def _uses_format_2(calibration: Calibration, plain: dict[str, Any]) -> bool:
    if plain["model"] is not None and needs_format_2(plain["model"]):
        return True
    if any(one.bounds or one.by for one in calibration.observe):
        return True
    if any(isinstance(prior, ByLevel | Walk) for prior in calibration.priors.values()):
        return True
    laws = [*calibration.priors.values(), *(one.likelihood for one in calibration.observe)]
    texts = [
        *map(str, calibration.set.values()),
        *(str(law) for law in laws if isinstance(law, WrittenLaw)),
    ]
    return any(re.search(r"%|\b(floor|flow|sum|mix)\s*\(", text) for text in texts)


def _attributes(posterior: Posterior) -> dict[str, Any]:
    """What the first format's reader does not know goes in attributes that it does not read."""
    record, plain = dataclasses.asdict(posterior.record), to_plain(posterior.calibration)
    newer = _uses_format_2(posterior.calibration, plain) or bool(record["problems"])
    remarks = {key: record.pop(key) for key in _REMARKS}
    reading = [{key: one.pop(key) for key in RECORD_FIELDS} for one in plain["observe"]]
    for one in plain["observe"]:
        for key in ("bounds", "by"):
            if not one[key]:
                del one[key]
    return {
        "drugjax_format": FORMAT if newer else 1,
        "drugjax_kind": "fit",
        "seed": record["seed"],
        "versions": json.dumps(record["versions"]),
        "calibration": json.dumps(plain),
        "record": json.dumps(record),
        "remarks": json.dumps(remarks),
        "reading": json.dumps(reading),
    }


def write_posterior(posterior: Posterior, path: Path, force: bool) -> None:
    tree = posterior.data.copy()
    tree.attrs = _attributes(posterior)
    with writing(path, force) as draft:
        tree.to_netcdf(draft, engine="h5netcdf")


def read_posterior(place: PathLike, model: Model | None) -> Posterior:
    path = Path(place) if Path(place).is_file() else result_path(place)
    with located(path):
        if not path.is_file():
            raise InputError("there is no such file")
        try:
            with xr.open_datatree(
                path, engine="h5netcdf", decode_times=False, decode_timedelta=False
            ) as tree:
                attributes = dict(tree.attrs)
                if attributes.get("drugjax_kind") != "fit":
                    raise InputError("it is not a saved fit")
                if attributes["drugjax_format"] > FORMAT:
                    raise InputError(
                        f"it has format {attributes['drugjax_format']}, which needs a newer drugjax"
                    )
                data = tree.load().copy()
            data.attrs = {}
            plain = json.loads(attributes["calibration"])
            reading = json.loads(attributes.get("reading", "[]"))
            for one, more in zip(plain["observe"], reading, strict=False):
                one.update(more)
            record = json.loads(attributes["record"]) | json.loads(attributes.get("remarks", "{}"))
            return Posterior(from_plain(plain, model), Record(**record), data)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"it is not a whole saved fit ({error})") from None
