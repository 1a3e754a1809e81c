"""The job that turns a sub-daily archive into a daily one, or extends that when the archive has grown."""

import math
from pathlib import Path

import xarray as xr

from gridpp._errors import InputError, some
from gridpp.forecast._cases import recut
from gridpp.forecast._units import steps_by_reading, usual_steps
from gridpp.io._window import PAPER_HOURS, Window, is_subdaily, to_days
from gridpp.io.archives._recipe import recipe_of
from gridpp.jobs._job import resuming, switched_on
from gridpp.jobs._publish import write_units
from gridpp.jobs._reading import Reading
from gridpp.resume._work import Work, values_digest
from gridpp.resume._writer import earlier_steps

#: The most values in a task that takes several units, because they share the input's chunks.
_VALUES_PER_TASK = 48_000_000


def write_daily(
    inputs: list[str],
    reading: Reading,
    output: Path,
    *,
    hours: str | None,
    months: str | None,
    min_values: int | None,
    all_variables: bool,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
) -> bool:
    """Write or extend a daily archive. Return False if the output already holds it."""
    window = Window(PAPER_HOURS if hours is None else hours, months, min_values)
    settings = {"aggregate": window.attrs, **reading.settings, **switched_on(all_variables=all_variables)}
    with resuming(output, overwrite, settings, (*inputs, *reading.files), extensible=True) as job:
        if job is None:
            return False
        archive = reading.open(inputs)
        if not is_subdaily(archive):
            raise InputError(
                f"{some(inputs, 3)}: the archive has at most one time a day, so there is nothing to aggregate. "
                "Give it to the other commands as it is."
            )
        if not all_variables:
            archive = _without_sources_of_wind(archive)
        daily = to_days(archive, window, all_needed=True)
        work = _work(daily, settings, earlier_steps(job.ledger))
        write_units(work, job, "aggregate", "Aggregating", workers, scheduler, inputs)
    return True


def _without_sources_of_wind(archive: xr.Dataset) -> xr.Dataset:
    """Drop the variables of which `vmax` and `vmean` are made, and say so."""
    sources_of = {}
    for name, array in archive.data_vars.items():
        recipe = recipe_of(array.data)
        if recipe is not None:
            sources_of[name] = {component.token for component in recipe.components}
    of_wind = sources_of.pop("vmax", set()) | sources_of.pop("vmean", set())
    dropped = [name for name, sources in sources_of.items() if sources <= of_wind]
    if dropped:
        print(f"Leaving out {some(dropped)}, of which vmax or vmean is made. --all-variables keeps them.", flush=True)
    return archive.drop_vars(dropped)


def _work(daily: xr.Dataset, settings: dict[str, object], earlier: list[int]) -> Work:
    """Cut the daily archive into units. `earlier` holds the steps of the units that are to be continued."""
    names = sorted(str(name) for name, array in daily.data_vars.items() if "time" in array.dims)
    arrays = [daily[name].data for name in names]
    values_per_day = max(math.prod(array.shape[1:]) for array in arrays)
    steps = steps_by_reading(usual_steps(values_per_day), daily, earlier)
    units_per_input_chunk = round(max(arrays[0].chunks[0]) / steps)
    together = max(1, min(units_per_input_chunk, _VALUES_PER_TASK // (steps * values_per_day)))

    in_units = [recut(array, (steps, *array.chunksize[1:])) for array in arrays]
    dataset = daily.assign({name: daily[name].copy(data=array) for name, array in zip(names, in_units, strict=True)})
    return Work(
        dataset=dataset,
        dim="time",
        steps=steps,
        fingerprint={"options": settings, "variables": names, "places": values_digest(daily.drop_dims("time"))},
        one_off=[],
        one_off_label="",
        inputs=in_units,
        together=together,
        open_end=True,
    )
