"""The job that writes a prediction, or extends one whose archive has grown."""

from pathlib import Path
from typing import TYPE_CHECKING

from gridpp._errors import InputError
from gridpp.forecast._units import in_bands
from gridpp.io._output import job_id
from gridpp.io._tidy import check_rows, is_csv, row_count
from gridpp.jobs._job import Job, length_setting, place_files, places_setting, switched_on
from gridpp.jobs._publish import write_units, write_whole
from gridpp.jobs._reading import Reading
from gridpp.jobs._tables import print_places, run_job
from gridpp.resume._work import content_digest
from gridpp.resume._writer import earlier_steps

if TYPE_CHECKING:
    from distributed import Client

    from gridpp.forecast._forecast import Forecast


def write_prediction(
    model: Path,
    inputs: list[str],
    reading: Reading,
    output: Path,
    *,
    fields: Path | None,
    observations: Path | None,
    terrain: str | None,
    own_sites: bool,
    surroundings: list[str],
    history: list[str],
    at: list[str],
    quantiles: list[float],
    thresholds: list[float],
    members: int,
    unresolved_km: float | None,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
) -> None:
    """Write or extend a prediction, unless the output already holds it."""
    if unresolved_km is not None and not members:
        raise InputError("--unresolved-km (unresolved_km=) changes only members. Add --members, or leave it out.")
    settings = {
        "quantiles": quantiles,
        "thresholds": thresholds,
        "members": members,
        "seed": seed,
        **reading.settings,
        **switched_on(observations=observations, terrain=terrain, own_sites=own_sites, history=history),
        **switched_on(surroundings=surroundings),
        **length_setting(unresolved_km),
        **places_setting(at),
    }
    files = (model, *inputs, *reading.files, fields, observations, terrain, *history, *surroundings, *place_files(at))

    def compute(job: Job) -> None:
        from gridpp._model import load

        loaded = load(model)
        draws = None if fields is None else in_bands(fields.absolute(), loaded._fitted.fingerprint)
        forecast = reading.forecast(
            loaded,
            inputs,
            draws,
            observations=observations,
            terrain=terrain,
            own_sites=own_sites,
            surroundings=surroundings,
            history=history,
            unresolved_km=unresolved_km,
            at=at,
        )
        if is_csv(output):
            check_rows(row_count(forecast.to_dataset(quantiles=quantiles, thresholds=thresholds, members=members)))
        if loaded.spec._accepts.weather:
            others = _fingerprint(settings, fields, observations, history)
            work = forecast._units_of_work(
                quantiles=quantiles,
                thresholds=thresholds,
                members=members,
                seed=seed,
                others=others,
                earlier=earlier_steps(job.ledger),
            )
            write_units(
                work, job, "predict", "Predicting", workers, scheduler, [*inputs, fields, *history, *surroundings]
            )
        else:
            dataset = forecast.to_dataset(quantiles=quantiles, thresholds=thresholds, members=members, seed=seed)
            write_whole(dataset, job, "Predicting", workers, scheduler)

    def show(store: Path) -> None:
        if at:
            print_places(store)

    run_job(compute, show, output, overwrite, settings, files, extensible=True)


def _fingerprint(
    settings: dict[str, object], fields: Path | None, observations: Path | None, history: list[str]
) -> dict[str, object]:
    """Return what a prediction depends on, but its Dataset does not show. A refusal names the key that has changed."""
    parts: dict[str, object] = {"options": settings}
    if fields:
        parts["fields"] = content_digest(fields)
    if observations:
        parts["observations"] = content_digest(observations)
    if history:
        parts["history"] = job_id({}, *history)
    return parts


def kriged_on(client: "Client", forecast: "Forecast") -> "Forecast":
    """Return the forecast with its coefficients kriged and kept on the cluster. Show the progress meanwhile."""
    from gridpp.cluster._progress import wait_with_progress

    forecast = forecast.persist()
    wait_with_progress(client, forecast._cases.coefficients, "Coefficients")
    return forecast
