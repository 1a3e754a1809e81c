"""Model files (NetCDF with ArviZ's groups) and specification files (TOML)."""

import json
import tomllib
from os import PathLike
from pathlib import Path

import xarray as xr

from gridpp._errors import InputError
from gridpp.io._format import DATA_NOTE, JOB, KIND, check_version, stamp
from gridpp.io._output import read_attrs, staged
from gridpp.models.gumbel._posterior import Posterior
from gridpp.models.gumbel._spec import GumbelSpec, spec_from_dict, spec_to_dict


def save_model(posterior: Posterior, path: str | PathLike[str], overwrite: bool) -> None:
    if Path(path).suffix != ".nc":
        raise InputError(f"{path}: a model is a NetCDF file. End its name with .nc.")
    attrs = {
        **posterior.attrs,
        **stamp("model"),
        "family": "gumbel",
        "target": posterior.target,
        "model_fingerprint": posterior.fingerprint,
        "specification": json.dumps(spec_to_dict(posterior.spec)),
        "training": json.dumps(posterior.training),
        "diagnostics": json.dumps(posterior.diagnostics),
    }
    groups = {
        "posterior": posterior.draws,
        "sample_stats": posterior.sample_stats,
        "constant_data": posterior.constants,
    }
    with staged(path, overwrite) as temporary:
        xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups}).to_netcdf(temporary, engine="netcdf4")


def load_model(path: str | PathLike[str]) -> Posterior:
    attrs = read_attrs(path)
    if attrs.get(KIND) != "model":
        raise InputError(f"{path}: this is not a model ({attrs.get(KIND, 'not a gridpp file')}). Make one with fit.")
    check_version(attrs, path)
    try:
        draws, stats, constants = (
            xr.load_dataset(path, group=name, engine="netcdf4").drop_encoding()
            for name in ("posterior", "sample_stats", "constant_data")
        )
        posterior = Posterior(
            spec_from_dict(json.loads(attrs["specification"])),
            attrs["target"],
            draws,
            stats,
            constants,
            training=json.loads(attrs["training"]),
            diagnostics=json.loads(attrs["diagnostics"]),
            attrs={key: attrs[key] for key in (DATA_NOTE, JOB) if key in attrs},
        )
        intact = posterior.fingerprint == attrs["model_fingerprint"]
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: the model is damaged ({error}). Restore it, or fit it again.") from error
    if not intact:
        raise InputError(f"{path}: the model's contents do not match its fingerprint. Restore it, or fit it again.")
    return posterior


def read_spec(path: str | PathLike[str]) -> GumbelSpec:
    try:
        raw = Path(path).read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        if not (settings := tomllib.loads(text)):
            raise InputError("it holds no settings. Give at least a preset or the predictors.")
        return spec_from_dict({"name": Path(path).stem, **settings})
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: the file is not UTF-8. Save it in that encoding.") from error
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from error
