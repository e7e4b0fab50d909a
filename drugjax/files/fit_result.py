"""A posterior as one netCDF file that ArviZ opens."""

import dataclasses
import json
from pathlib import Path

import xarray as xr

from drugjax.calibration.calibration import from_plain, to_plain
from drugjax.checks.posterior import Posterior, Record
from drugjax.errors import InputError, located
from drugjax.files.output import writing
from drugjax.model.model import Model
from drugjax.text import PathLike

FORMAT = 1
RESULT_NAME = "fit.nc"


def result_path(place: PathLike) -> Path:
    """`place` itself if it names a netCDF file, or else the result inside that folder."""
    path = Path(place)
    return path if path.suffix == ".nc" else path / RESULT_NAME


def write_posterior(posterior: Posterior, path: Path, force: bool) -> None:
    record = posterior.record
    tree = posterior.data.copy()
    tree.attrs = {
        "drugjax_format": FORMAT,
        "drugjax_kind": "fit",
        "seed": record.seed,
        "versions": json.dumps(record.versions),
        "calibration": json.dumps(to_plain(posterior.calibration)),
        "record": json.dumps(dataclasses.asdict(record)),
    }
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
            calibration = from_plain(json.loads(attributes["calibration"]), model)
            return Posterior(calibration, Record(**json.loads(attributes["record"])), data)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"it is not a whole saved fit ({error})") from None
