"""The job that fits a model, and what the commands need to know of a model's file."""

from contextlib import ExitStack
from pathlib import Path

from gridpp._errors import InputError
from gridpp._model import Model, fit
from gridpp.io._format import JOB
from gridpp.jobs._job import model_identity, pending, specification_file, switched_on
from gridpp.models._training import as_spec


def write_model(
    table: Path,
    output: Path,
    *,
    model: str | None,
    target: str,
    draws: int,
    method: str,
    drop_gross_errors: bool,
    keep_faults: bool,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
) -> Model | None:
    """Fit a model, save it and return it. Return None if the output already holds it.

    A fit is not cut into units of work, so it keeps no ledger.
    """
    if output.suffix != ".nc":
        raise InputError(f"{output}: a model is a NetCDF file. End its name with .nc.")
    settings = {
        "model": model_identity(model, table, target),
        "target": target,
        "draws": draws,
        "method": method,
        "seed": seed,
        **switched_on(drop_gross_errors=drop_gross_errors, keep_faults=keep_faults),
    }
    job_id = pending(output, overwrite, settings, [table, specification_file(model)])
    if job_id is None:
        return None
    with ExitStack() as stack:
        if (workers or scheduler) and model and as_spec(model)._fits_in_parallel:
            from gridpp.cluster._client import connect

            stack.enter_context(connect(workers, scheduler))
        fitted = fit(
            table,
            model,
            target=target,
            draws=draws,
            method=method,
            seed=seed,
            drop_gross_errors=drop_gross_errors,
            keep_faults=keep_faults,
        )
    save_with_id(fitted, output, job_id, overwrite)
    return fitted


def save_with_id(model: Model, output: Path, job_id: str, overwrite: bool) -> None:
    """Save a model with the id of the job that made it, by which a rerun knows the file."""
    model._fitted.attrs[JOB] = job_id
    model.save(output, overwrite=overwrite)


def parameter_summary(model: Model) -> dict[str, dict[str, object]]:
    """Return the mean and standard deviation of each sampled scalar, and the estimates that all stations share."""
    summary: dict[str, dict[str, object]] = {}
    for name, draws in model._fitted.shown_draws.items():
        if draws.ndim == 2:  # chain and draw
            summary[str(name)] = {"mean": float(draws.mean()), "sd": float(draws.std())}
    for name, estimate in model._fitted.parameters.items():
        if estimate.ndim == 0:
            summary[str(name)] = {"estimate": estimate.item()}
        elif estimate.ndim == 1 and "station" not in estimate.dims:
            summary[str(name)] = {"estimate": estimate.to_series().to_dict()}
    return summary
