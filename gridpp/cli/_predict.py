"""The `predict` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from gridpp.cli._options import (
    At,
    Crop,
    Fields,
    Grid,
    InputMember,
    Inputs,
    Members,
    ModelFile,
    Name,
    Output,
    Overwrite,
    OwnSites,
    Quantiles,
    Scheduler,
    Seed,
    Surroundings,
    Terrain,
    Thresholds,
    UnresolvedKm,
    Workers,
    parse_reading,
)


def predict(
    model: ModelFile,
    inputs: Inputs,
    output: Output,
    at: At = None,
    grid: Grid = None,
    name: Name = None,
    crop: Crop = None,
    input_member: InputMember = None,
    fields: Fields = None,
    observations: Annotated[
        Path | None, Option(metavar="TABLE", help="Condition each time on what these stations observed.")
    ] = None,
    terrain: Terrain = None,
    own_sites: OwnSites = False,
    surroundings: Surroundings = None,
    history: Annotated[
        list[str] | None,
        Option(metavar="PATH", help="For adaptive EMOS: the training period's forecasts, if the input lacks them."),
    ] = None,
    quantile: Quantiles = None,
    threshold: Thresholds = None,
    members: Members = 0,
    unresolved_km: UnresolvedKm = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the predictive mean, quantiles, exceedance probabilities and members.

    Example: gridpp predict model.nc rea6/ --grid grid.nc --quantile 0.99 --threshold 25 -o gusts.zarr
    """
    from gridpp.jobs._predict import write_prediction

    write_prediction(
        model,
        inputs,
        parse_reading(grid, name, crop, input_member),
        output,
        fields=fields,
        observations=observations,
        terrain=terrain,
        own_sites=own_sites,
        surroundings=surroundings or [],
        history=history or [],
        at=at or [],
        quantiles=quantile or [],
        thresholds=threshold or [],
        members=members,
        unresolved_km=unresolved_km,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
    )
