"""Say what a file holds."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def info(
    path: Annotated[Path, Argument(help="A table, model, store of fields, prediction, climatology, archive or grid.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Describe a file; for a model, its diagnostics and parameters.

    Example: gridpp info model.nc
    """
    import gridpp
    from gridpp.io._files import format_of
    from gridpp.io._format import KIND
    from gridpp.io._output import open_stored, read_attrs

    # Whatever else can be read is an archive: GRIB, a packed download, or a folder of files.
    archive = gridpp.open_archive(path) if path.exists() and format_of(path) not in ("netcdf", "zarr") else None
    attrs = read_attrs(path) if archive is None else archive.attrs
    facts: dict[str, Any] = {"kind": attrs.get(KIND, "dataset" if archive is None else "archive")}
    for key, value in attrs.items():
        is_json = KIND in attrs and key in ("specification", "training", "diagnostics", "settings")
        facts.setdefault(key, json.loads(value) if is_json else value)
    facts.pop(KIND, None)
    if facts["kind"] == "model":
        model = gridpp.load(path)
        draws = model.posterior.data_vars if facts["family"] == "gumbel" else {}
        scalars = {name: v for name, v in draws.items() if "station" not in v.dims}
        facts["parameters"] = {name: {"mean": float(v.mean()), "sd": float(v.std())} for name, v in scalars.items()}
        text = repr(model)
    else:
        with open_stored(path) if archive is None else archive as stored:
            facts["sizes"] = dict(stored.sizes)
            if "time" in stored.indexes and stored.sizes["time"]:
                facts["period"] = [str(stored.indexes["time"].min()), str(stored.indexes["time"].max())]
            variables = {name: list(variable.dims) for name, variable in stored.data_vars.items()}
        lines = [f"{key:<18} {value}" for key, value in facts.items()]
        text = "\n".join(
            [*lines, "variables", *(f"  {name} ({', '.join(map(str, d))})" for name, d in variables.items())]
        )
        facts["variables"] = variables
    print(json.dumps(facts, indent=2, default=lambda value: value.tolist()) if as_json else text)
