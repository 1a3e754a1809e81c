"""The job that adds up a model's forecasts over an archive."""

from collections.abc import Hashable, Iterator
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridpp._errors import warn
from gridpp.forecast._climatology_settings import ClimatologySettings, ClimatologyUnits
from gridpp.io._output import check_space, open_stored, read_attrs
from gridpp.io._tidy import check_rows, is_csv, row_count
from gridpp.jobs._job import Job, place_files, places_setting, switched_on
from gridpp.jobs._publish import publish, say_skipped, write_whole
from gridpp.jobs._reading import Reading
from gridpp.jobs._tables import print_places, run_job

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client

#: A value gets a warning if it rests on less than this share of some month's days.
_THIN_COVERAGE = 0.5


def write_climatology(
    model: Path,
    inputs: list[str],
    reading: Reading,
    output: Path,
    *,
    fields: Path | None,
    terrain: str | None,
    own_sites: bool,
    surroundings: list[str],
    at: list[str],
    thresholds: list[float] | None,
    return_periods: list[float] | None,
    by: str | None,
    months: str | None,
    years: str | None,
    classes: str | None,
    draws: int | None,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
) -> None:
    """Write a climatology, unless the output already holds it.

    Thresholds and return periods that are None take the defaults of the model's family.
    """
    from gridpp.cluster._client import connect

    arguments: dict[str, Any] = {"by": by, "months": months, "classes": classes, "draws": draws, "seed": seed}
    if thresholds is not None:
        arguments["thresholds"] = thresholds
    if return_periods is not None:
        arguments["return_periods"] = return_periods
    if years is not None:
        arguments["years"] = years
    switches = switched_on(terrain=terrain, own_sites=own_sites, surroundings=surroundings)
    settings = arguments | reading.settings | switches | places_setting(at)
    files = (model, *inputs, *reading.files, fields, terrain, *surroundings, *place_files(at))

    def compute(job: Job) -> None:
        from gridpp._model import load

        loaded = load(model)
        forecast = reading.forecast(
            loaded,
            inputs,
            fields,
            terrain=terrain,
            own_sites=own_sites,
            surroundings=surroundings,
            at=at,
            all_months=False,
        )
        plan = forecast._climatology_units(ClimatologySettings.checked(**arguments), job.ledger, job.id)
        result = forecast.climatology(**arguments) if plan is None else plan.result()
        if is_csv(output):
            check_rows(row_count(result))
        if plan is None:
            write_whole(result, job, "Climatology", workers, scheduler)
            return
        check_space(result, output)
        plan.begin({"model": loaded._fitted.fingerprint, "settings": settings | switched_on(fields=fields)})
        with connect(workers, scheduler, [*inputs, *surroundings, fields, job.ledger.folder]) as client:
            _confirm_finished_units(client, plan)
            _accumulate(client, plan)
            publish(result, job)

    def show(store: Path) -> None:
        if at:
            print_places(store)
        attrs = read_attrs(store)
        print(f"It stands for years {attrs['years']}, months {attrs['months']}, hours {attrs['hours']}")
        _warn_of_gaps(store, output)

    run_job(compute, show, output, overwrite, settings, files)


def _confirm_finished_units(client: "Client", plan: ClimatologyUnits) -> None:
    """Read the input of the finished units whose files may have changed, and check that its values have not."""
    from gridpp.cluster._progress import run_units

    doubtful = plan.doubtful
    if doubtful:
        graphs = plan.graphs(doubtful, only_read=True)
        label = "Comparing the input with that of finished work"
        in_flight = _in_flight(client, plan)
        sizes = {unit: plan.size(unit) for unit in doubtful}
        run_units(client, graphs, plan.confirm, label, total=len(doubtful), in_flight=in_flight, sizes=sizes)


def _accumulate(client: "Client", plan: ClimatologyUnits) -> None:
    """Compute and record the unfinished units, in their order."""
    from gridpp.cluster._progress import run_units

    total = len(plan.units)
    say_skipped(total - len(plan.left), total)
    # There is a new round whenever workers that join or leave change how many units should be under way.
    while plan.left:
        in_flight = _in_flight(client, plan)
        done = total - len(plan.left)
        graphs = _until_resized(client, plan, in_flight)
        sizes = {unit: plan.size(unit) for unit in plan.left}
        run_units(
            client,
            graphs,
            plan.record,
            "Climatology",
            total=total,
            done=done,
            in_flight=in_flight,
            ordered=True,
            sizes=sizes,
        )


def _until_resized(client: "Client", plan: ClimatologyUnits, in_flight: int) -> Iterator[tuple[Hashable, "Delayed"]]:
    """Yield the first unfinished unit's task, and further ones for as long as `in_flight` suits the cluster."""
    graphs = plan.graphs(plan.left)
    yield next(graphs)
    yield from takewhile(lambda _: _in_flight(client, plan) == in_flight, graphs)


def _in_flight(client: "Client", plan: ClimatologyUnits) -> int:
    """Return how many units should be under way on the cluster as it is now."""
    threads = sum(client.nthreads().values())
    return plan.in_flight(threads)


def _warn_of_gaps(store: Path, path: Path) -> None:
    """Warn of the values in a stored climatology that rest on little or no data. `path` is its name for the user."""
    with open_stored(store) as stored:
        if "coverage" not in stored:
            return
        least = stored["coverage_least"].where(stored["coverage"] > 0).to_numpy()
        if not stored["coverage"].any():
            warn(f"{path}: the input has no usable day anywhere, so all results are missing.")
    empty = int((least == 0).sum())
    if empty:
        warn(
            f"{path}: {empty} of {least.size} values are missing, since a month has no data there. See coverage_least."
        )
    thin = int(((least > 0) & (least < _THIN_COVERAGE)).sum())
    if thin:
        warn(f"{path}: {thin} of {least.size} values rest on under half of some month's days. See coverage_least.")
