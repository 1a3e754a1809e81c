"""The public functions of `gridpp.jobs`. Each checks its arguments, and calls the function that its command calls.

The defaults here must stay those of the commands, or the two would give one job different ids.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from gridpp._limits import MOST_DRAWS, MOST_MEMBERS
from gridpp._schedule import Schedule
from gridpp.io._files import PathLike
from gridpp.jobs import _arguments as checked
from gridpp.jobs._aggregate import write_daily
from gridpp.jobs._arguments import Crop, Paths, Places
from gridpp.jobs._climatology import write_climatology
from gridpp.jobs._crossval import write_crossval
from gridpp.jobs._krige import write_fields
from gridpp.jobs._predict import write_prediction
from gridpp.jobs._rolling import write_rolling


def aggregate(
    data: Paths,
    output: PathLike,
    *,
    grid: PathLike | None = None,
    names: Mapping[str, str] | None = None,
    crop: Crop | None = None,
    input_member: int | None = None,
    hours: str | None = None,
    months: str | None = None,
    min_values: int | None = None,
    all_variables: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the daily values of a sub-daily archive, resumably, as `gridpp aggregate` does.

    Gusts give their maximum, directions their circular mean, and all else its mean. The result is an ordinary archive
    with the terrain and the attribute `hours`. If the input has grown since the output was finished, the same call
    extends the output.

    Args:
        data: An archive's files, folders, patterns or zarr store.
        output: The zarr store (.zarr) or NetCDF file (.nc) to write.
        grid: A file with the terrain, if the archive has none.
        names: The archive's name for each of our variables, as in `{"vmax": "var187"}`.
        crop: A box (west, south, east, north) in degrees, or a GeoJSON file with a polygon.
        input_member: The one member to keep of an ensemble archive.
        hours: The hours in UTC that a day stands for, each named by its end. The default is "13-18", and "0-24" is the
            whole day.
        months: The first and last month to keep, such as "5-10" or "11-3".
        min_values: How many of the hours a day needs values for. By default a third may be missing, but two at most.
        all_variables: Also keep the variables of which `vmax` and `vmean` are made, such as the wind's components.
        workers: The number of local worker processes to start. By default there is one for each core and GB.
        scheduler: The address of a running Dask scheduler, to join in place of starting workers.
        overwrite: Replace an earlier output of gridpp, and discard unfinished work that belongs to another job.

    Returns:
        The path of the finished output.

    Raises:
        InputError: If an argument or a file cannot be used, the archive is daily already, the disk is full, or the
            output belongs to another job.
    """
    checked.check_cluster(workers, scheduler)
    output = checked.path("output", output)
    write_daily(
        checked.sources("data", data),
        checked.reading(grid, names, crop, input_member),
        output,
        hours=None if hours is None else checked.text("hours", hours),
        months=None if months is None else checked.text("months", months),
        min_values=None if min_values is None else checked.count("min_values", min_values),
        all_variables=checked.flag("all_variables", all_variables),
        workers=workers,
        scheduler=scheduler,
        overwrite=checked.flag("overwrite", overwrite),
    )
    return output


def krige(
    model: PathLike,
    grid: PathLike,
    output: PathLike,
    *,
    draws: int,
    scheme: str = "tiles",
    slice_rows: int = 5,
    halo_rows: int = 5,
    unresolved_km: float | None = None,
    names: Mapping[str, str] | None = None,
    crop: Crop | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write joint draws of a model's coefficient fields on a grid, resumably, as `gridpp krige` does.

    The result is that of `Model.krige`.

    Args:
        model: A model's file, from `Model.save` or `gridpp fit`.
        grid: A file with the grid and its terrain.
        output: The zarr store (.zarr) or NetCDF file (.nc) to write.
        draws: The number of joint draws to make.
        scheme: "tiles", or the "slices" of Ertz and Friederichs (2025).
        slice_rows: The number of rows in a slice.
        halo_rows: The number of earlier rows on which a slice is conditioned.
        unresolved_km: The correlation length in km of the fields' nugget. By default it is the model's.
        names: The grid's name for each of our variables, as in `{"elevation": "height"}`.
        crop: A box (west, south, east, north) in degrees, or a GeoJSON file with a polygon.
        seed: The same seed gives the same result, on any number of workers.
        workers: The number of local worker processes to start. By default there is one for each core and GB.
        scheduler: The address of a running Dask scheduler, to join in place of starting workers.
        overwrite: Replace an earlier output of gridpp, and discard unfinished work that belongs to another job.

    Returns:
        The path of the finished output.

    Raises:
        InputError: If an argument or a file cannot be used, the disk is full, or the output belongs to another job.
    """
    checked.check_cluster(workers, scheduler)
    output = checked.path("output", output)
    write_fields(
        checked.path("model", model),
        checked.reading(checked.source("grid", grid), names, crop),
        output,
        draws=checked.count("draws", draws, 1, MOST_DRAWS),
        scheme=checked.text("scheme", scheme),
        slice_rows=checked.count("slice_rows", slice_rows),
        halo_rows=checked.count("halo_rows", halo_rows, 0),
        unresolved_km=unresolved_km,
        seed=checked.count("seed", seed, 0),
        workers=workers,
        scheduler=scheduler,
        overwrite=checked.flag("overwrite", overwrite),
    )
    return output


def predict(
    model: PathLike,
    data: Paths,
    output: PathLike,
    *,
    at: Places | None = None,
    grid: PathLike | None = None,
    names: Mapping[str, str] | None = None,
    crop: Crop | None = None,
    input_member: int | None = None,
    fields: PathLike | None = None,
    terrain: PathLike | None = None,
    own_sites: bool = False,
    surroundings: Paths | None = None,
    observations: PathLike | None = None,
    history: Paths | None = None,
    quantiles: ArrayLike = (),
    thresholds: ArrayLike = (),
    members: int = 0,
    unresolved_km: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the predictive mean, quantiles, exceedance probabilities and members, resumably, as `gridpp predict` does.

    The result is that of `Model.predict` and `Forecast.to_dataset`. If the archive has grown since the output was
    finished, the same call extends the output.

    Args:
        model: A model's file, from `Model.save` or `gridpp fit`.
        data: A station table, or an archive's files, folders, patterns or zarr store. A model of block maxima takes
            a station table or a grid.
        output: The zarr store (.zarr) or NetCDF file (.nc) to write, or for places a tidy table (.csv).
        at: Places in place of the archive's cells: (lon, lat) or (lon, lat, elevation), the file of a station list, or
            a list of these.
        grid: A file with the terrain, if the archive has none.
        names: The archive's name for each of our variables, as in `{"vmax": "var187"}`.
        crop: A box (west, south, east, north) in degrees, or a GeoJSON file with a polygon.
        input_member: The one member to use of an ensemble archive.
        fields: Joint draws from `krige`, to integrate over in place of the kriging variance.
        terrain: A file with a finer terrain, on whose cells to predict.
        own_sites: Give the training stations in a table their own fitted coefficients, not those of a new site.
        surroundings: The archive or station table of which `data` is a part, from which a model reads the weather
            at its training stations. An archive is read with the same `names`, `grid` and `input_member`, uncropped.
        observations: A station table. Each time is conditioned on what its stations observed.
        history: For adaptive EMOS, the forecasts of the training period, if `data` lacks them.
        quantiles: Probabilities strictly between 0 and 1.
        thresholds: Values whose probability of being exceeded is wanted, in the target's units. Speeds are in m/s.
        members: The number of ensemble members to sample.
        unresolved_km: The correlation length in km of the part of a member that the stations do not resolve. By
            default it is the model's.
        seed: The same seed gives the same result, on any number of workers.
        workers: The number of local worker processes to start. By default there is one for each core and GB.
        scheduler: The address of a running Dask scheduler, to join in place of starting workers.
        overwrite: Replace an earlier output of gridpp, and discard unfinished work that belongs to another job.

    Returns:
        The path of the finished output.

    Raises:
        InputError: If an argument or a file cannot be used, the disk is full, or the output belongs to another job.
    """
    checked.check_cluster(workers, scheduler)
    output = checked.path("output", output)
    write_prediction(
        checked.path("model", model),
        checked.sources("data", data),
        checked.reading(grid, names, crop, input_member),
        output,
        fields=None if fields is None else checked.path("fields", fields),
        terrain=None if terrain is None else checked.source("terrain", terrain),
        at=[] if at is None else checked.places(at),
        own_sites=checked.flag("own_sites", own_sites),
        surroundings=[] if surroundings is None else checked.sources("surroundings", surroundings),
        observations=None if observations is None else checked.path("observations", observations),
        history=[] if history is None else checked.sources("history", history),
        quantiles=checked.quantiles(quantiles),
        thresholds=checked.numbers("thresholds", thresholds),
        members=checked.count("members", members, 0, MOST_MEMBERS),
        unresolved_km=unresolved_km,
        seed=checked.count("seed", seed, 0),
        workers=workers,
        scheduler=scheduler,
        overwrite=checked.flag("overwrite", overwrite),
    )
    return output


def climatology(
    model: PathLike,
    data: Paths,
    output: PathLike,
    *,
    at: Places | None = None,
    grid: PathLike | None = None,
    names: Mapping[str, str] | None = None,
    crop: Crop | None = None,
    input_member: int | None = None,
    fields: PathLike | None = None,
    terrain: PathLike | None = None,
    own_sites: bool = False,
    surroundings: Paths | None = None,
    thresholds: ArrayLike | None = None,
    return_periods: ArrayLike | None = None,
    by: str | None = None,
    months: str | None = None,
    years: str | None = None,
    classes: str | None = None,
    draws: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the mean gust, expected exceedance days and return levels, resumably, as `gridpp climatology` does.

    The result is that of `Forecast.climatology`. A warning counts the values that rest on little or no data.

    Args:
        model: A model's file, from `Model.save` or `gridpp fit`.
        data: A station table, or an archive's files, folders, patterns or zarr store. A model of block maxima takes
            a station table or a grid.
        output: The zarr store (.zarr) or NetCDF file (.nc) to write, or for places a tidy table (.csv).
        at: Places in place of the archive's cells: (lon, lat) or (lon, lat, elevation), the file of a station list, or
            a list of these.
        grid: A file with the terrain, if the archive has none.
        names: The archive's name for each of our variables, as in `{"vmax": "var187"}`.
        crop: A box (west, south, east, north) in degrees, or a GeoJSON file with a polygon.
        input_member: The one member to use of an ensemble archive.
        fields: Joint draws from `krige`, to integrate over in place of the kriging variance.
        terrain: A file with a finer terrain, on whose cells to predict.
        own_sites: Give the training stations in a table their own fitted coefficients, not those of a new site.
        surroundings: The archive or station table of which `data` is a part, from which a model reads the weather
            at its training stations. An archive is read with the same `names`, `grid` and `input_member`, uncropped.
        thresholds: Speeds in m/s. By default they are 14, 18, 25, 29 and 33, and none for a model of block maxima.
        return_periods: In years, above 1. By default they are 2, 5, 10 and 50.
        by: "month", "season" or "year". By default the result stands for the whole period.
        months: The months to stand for, such as "5-10" or "11-3". By default they are the model's training months.
        years: The years to stand for, such as "1991-2020". By default they are all of the input's.
        classes: "beaufort" or "warning" adds the mean and the return levels as classes of that scale.
        draws: The number of draws of the coefficients. By default it is 128, or that of all the stored fields, or
            256 for a model of block maxima.
        seed: The same seed gives the same result, on any number of workers.
        workers: The number of local worker processes to start. By default there is one for each core and GB.
        scheduler: The address of a running Dask scheduler, to join in place of starting workers.
        overwrite: Replace an earlier output of gridpp, and discard unfinished work that belongs to another job.

    Returns:
        The path of the finished output.

    Raises:
        InputError: If an argument or a file cannot be used, the disk is full, or the output belongs to another job.
    """
    checked.check_cluster(workers, scheduler)
    output = checked.path("output", output)
    write_climatology(
        checked.path("model", model),
        checked.sources("data", data),
        checked.reading(grid, names, crop, input_member),
        output,
        fields=None if fields is None else checked.path("fields", fields),
        terrain=None if terrain is None else checked.source("terrain", terrain),
        at=[] if at is None else checked.places(at),
        own_sites=checked.flag("own_sites", own_sites),
        surroundings=[] if surroundings is None else checked.sources("surroundings", surroundings),
        thresholds=None if thresholds is None else checked.numbers("thresholds", thresholds),
        return_periods=None if return_periods is None else checked.numbers("return_periods", return_periods),
        by=None if by is None else checked.text("by", by),
        months=None if months is None else checked.text("months", months),
        years=None if years is None else checked.text("years", years),
        classes=None if classes is None else checked.text("classes", classes),
        draws=None if draws is None else checked.count("draws", draws, 1, MOST_DRAWS),
        seed=checked.count("seed", seed, 0),
        workers=workers,
        scheduler=scheduler,
        overwrite=checked.flag("overwrite", overwrite),
    )
    return output


def crossval(
    train: PathLike,
    test: PathLike,
    output: PathLike,
    *,
    model: PathLike | None = None,
    target: str = "gust",
    folds: int | None = None,
    analysis: bool = False,
    drop_gross_errors: bool = False,
    keep_faults: bool = False,
    quantiles: ArrayLike | None = None,
    thresholds: ArrayLike | None = None,
    members: int = 0,
    draws: int = 250,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write forecasts for each station from a fit that has not seen it, resumably, as `gridpp crossval` does.

    The result is that of `gridpp.verify.crossval`. Each finished fold is kept, with its warnings.

    Args:
        train: The station table to train on.
        test: The station table to predict. It may share no time with `train`.
        output: The zarr store (.zarr) or NetCDF file (.nc) to write.
        model: A preset's name, or a TOML specification. By default it is the model that `gridpp.fit` would choose.
        target: The observed variable.
        folds: The number of spatial blocks to withhold in turn. By default each station is withheld alone.
        analysis: Condition each time on what the test stations outside the fold observed.
        drop_gross_errors: Leave the observations that no weather explains out of training.
        keep_faults: Train on the periods of stuck sensors too, which are otherwise left out.
        quantiles: Probabilities strictly between 0 and 1. By default they are 0.75, 0.95, 0.99 and 0.999.
        thresholds: Values in the target's units. By default they are 14, 18, 25, 29 and 33 m/s for a speed, and none
            for another quantity.
        members: The number of ensemble members to sample.
        draws: The number of posterior draws in each fold.
        seed: The same seed gives the same result, on any number of workers.
        workers: The number of local worker processes to start. By default there is one for each core and GB.
        scheduler: The address of a running Dask scheduler, to join in place of starting workers.
        overwrite: Replace an earlier output of gridpp, and discard unfinished work that belongs to another job.

    Returns:
        The path of the finished output.

    Raises:
        InputError: If an argument or a file cannot be used, the disk is full, or the output belongs to another job.
    """
    checked.check_cluster(workers, scheduler)
    output = checked.path("output", output)
    write_crossval(
        checked.path("train", train),
        checked.path("test", test),
        output,
        model=None if model is None else checked.model_name(model),
        target=checked.text("target", target),
        folds=None if folds is None else checked.count("folds", folds, 2),
        analysis=checked.flag("analysis", analysis),
        drop_gross_errors=checked.flag("drop_gross_errors", drop_gross_errors),
        keep_faults=checked.flag("keep_faults", keep_faults),
        quantiles=None if quantiles is None else checked.quantiles(quantiles),
        thresholds=None if thresholds is None else checked.numbers("thresholds", thresholds),
        members=checked.count("members", members, 0, MOST_MEMBERS),
        draws=checked.count("draws", draws, 1, MOST_DRAWS),
        seed=checked.count("seed", seed, 0),
        workers=workers,
        scheduler=scheduler,
        overwrite=checked.flag("overwrite", overwrite),
    )
    return output


def rolling(
    table: PathLike,
    output: PathLike,
    *,
    model: PathLike,
    window: int | str,
    lag: int | str | None = None,
    horizon: int | str = 1,
    start: str | None = None,
    end: str | None = None,
    withhold: Sequence[str] = (),
    target: str = "gust",
    data: Paths | None = None,
    grid: PathLike | None = None,
    names: Mapping[str, str] | None = None,
    crop: Crop | None = None,
    input_member: int | None = None,
    quantiles: ArrayLike = (),
    thresholds: ArrayLike = (),
    members: int = 0,
    draws: int = 1000,
    drop_gross_errors: bool = False,
    keep_faults: bool = False,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write forecasts for each time from a fit to the times before it, resumably, as `gridpp rolling` does.

    The result is that of `gridpp.rolling`. Each finished fit is kept, and the forecasts are then written in one pass.

    Args:
        table: The station table with the observations.
        output: The zarr store (.zarr) or NetCDF file (.nc) to write.
        model: A preset's name, or a TOML specification.
        window: How many of the latest times with observations each fit uses, or a duration such as "30d" or "240h".
        lag: The least time from the window's end to a forecast, in days or as a duration such as "48h". By default
            any earlier time may be used.
        horizon: How many times each fit predicts, or for what duration.
        start: The first date to predict, such as "2004-01-29". By default it is the first that has a whole window.
        end: The last date to predict. By default it is the input's last.
        withhold: The ids of stations that no fit may use. Without `data`, only these are predicted.
        target: The observed variable.
        data: An archive or another station table to predict for. By default it is `table` itself.
        grid: A file with the terrain, if the archive has none.
        names: The archive's name for each of our variables, as in `{"vmax": "var187"}`.
        crop: A box (west, south, east, north) in degrees, or a GeoJSON file with a polygon.
        input_member: The one member to use of an ensemble archive.
        quantiles: Probabilities strictly between 0 and 1.
        thresholds: Values whose probability of being exceeded is wanted, in the target's units. Speeds are in m/s.
        members: The number of ensemble members to sample.
        draws: The number of posterior draws in each fit, if the model is sampled.
        drop_gross_errors: Leave the observations that no weather explains out of training.
        keep_faults: Train on the periods of stuck sensors too, which are otherwise left out.
        seed: The same seed gives the same result, on any number of workers.
        workers: The number of local worker processes to start. By default there is one for each core and GB.
        scheduler: The address of a running Dask scheduler, to join in place of starting workers.
        overwrite: Replace an earlier output of gridpp, and discard unfinished work that belongs to another job.

    Returns:
        The path of the finished output.

    Raises:
        InputError: If an argument or a file cannot be used, the disk is full, or the output belongs to another job.
    """
    checked.check_cluster(workers, scheduler)
    output = checked.path("output", output)
    schedule = Schedule(
        window=checked.span("window", window),
        lag=None if lag is None else checked.span("lag", lag),
        horizon=checked.span("horizon", horizon),
        start=None if start is None else checked.text("start", start),
        end=None if end is None else checked.text("end", end),
    )
    write_rolling(
        checked.path("table", table),
        [] if data is None else checked.sources("data", data),
        checked.reading(grid, names, crop, input_member),
        output,
        model=checked.model_name(model),
        schedule=schedule,
        withhold=checked.station_ids("withhold", withhold),
        target=checked.text("target", target),
        quantiles=checked.quantiles(quantiles),
        thresholds=checked.numbers("thresholds", thresholds),
        members=checked.count("members", members, 0, MOST_MEMBERS),
        draws=checked.count("draws", draws, 1, MOST_DRAWS),
        drop_gross_errors=checked.flag("drop_gross_errors", drop_gross_errors),
        keep_faults=checked.flag("keep_faults", keep_faults),
        seed=checked.count("seed", seed, 0),
        workers=workers,
        scheduler=scheduler,
        overwrite=checked.flag("overwrite", overwrite),
    )
    return output
