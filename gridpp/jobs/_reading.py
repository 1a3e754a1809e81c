"""How a job reads its archive, and applies a model to it."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from gridpp._errors import InputError, some

if TYPE_CHECKING:
    import xarray as xr

    from gridpp._model import Model
    from gridpp.forecast._forecast import Forecast
    from gridpp.io.archives._archive import ArchiveFiles

#: A box (west, south, east, north) in degrees, or the path of a GeoJSON file.
Region = tuple[float, float, float, float] | str


@dataclass(frozen=True)
class Reading:
    """The options that say how an archive is read. They are the same for every job.

    Attributes:
        grid: A file with the terrain, if the archive has none.
        names: The archive's name for each of our variables, where the two differ.
        crop: The region to keep.
        member: The one member to take of an ensemble archive.
    """

    grid: str | None
    names: dict[str, str] | None
    crop: Region | None
    member: int | None = None
    #: The inputs that have been looked at. A crop and its surroundings share them, and so can share their reading.
    _sources: "dict[tuple[str, ...], ArchiveFiles]" = field(default_factory=dict, compare=False, repr=False)

    @property
    def settings(self) -> dict[str, object]:
        """The options that were given, for a job's id. The grid is not among them, since it counts as a file."""
        options = {"names": self.names, "crop": self.crop, "member": self.member}
        return {key: value for key, value in options.items() if value is not None}

    @property
    def files(self) -> list[str | None]:
        """The files that the options name, for a job's id."""
        return [self.grid, self.crop if isinstance(self.crop, str) else None]

    def open(self, inputs: list[str]) -> "xr.Dataset":
        """Open an archive lazily from its files, folders, patterns or zarr store."""
        from gridpp.io.archives._archive import ArchiveFiles

        files = self._sources.setdefault(tuple(inputs), ArchiveFiles(inputs, self.names))
        archive = files.open(self.grid, self.crop)
        if self.member is None:
            return archive
        members = archive.indexes.get("member", [])
        if self.member not in members:
            raise InputError(f"--input-member {self.member}: the archive's members are {some(members)}.")
        return archive.sel(member=self.member, drop=True)

    def forecast(
        self,
        model: "Model",
        inputs: list[str],
        fields: "Path | xr.Dataset | None",
        *,
        observations: Path | None = None,
        terrain: str | None = None,
        own_sites: bool = False,
        surroundings: list[str] | None = None,
        history: list[str] | None = None,
        unresolved_km: float | None = None,
        at: list[str] | None = None,
        all_months: bool = True,
    ) -> "Forecast":
        """Apply a model to a station table, an archive or a grid, as `Model.predict` does.

        `all_months` is False for a climatology, which chooses its own months and checks only those.
        """
        from gridpp.forecast._opening import PredictArguments, as_table_if_one, only_grid
        from gridpp.io.archives._grid import as_grid

        # Without settings the model can open the files itself.
        data: list[str] | xr.Dataset = inputs
        fine_terrain: str | xr.Dataset | None = terrain
        grid = self.grid
        around = self._given_surroundings(model, surroundings) if surroundings else None
        has_archive_around = around is not None and not isinstance(around, list)
        if has_archive_around and as_table_if_one(inputs) is not None:
            # The options say how the surroundings are read.
            if self.crop is not None:
                raise InputError("the input is a station table, and surroundings are read whole. Leave out --crop.")
            grid = None
        elif self.settings:
            if as_table_if_one(inputs) is not None:
                raise InputError(
                    "--name, --crop and --input-member go with an archive, but the input is a station table."
                )
            if not model.spec._accepts.weather:
                data = as_grid(only_grid(terrain or grid or inputs), self.names, self.crop)
                fine_terrain = None
            elif terrain is not None and self.crop is not None:
                # The fine cells at the region's edge are interpolated from coarse ones beyond it.
                data = replace(self, crop=None).open(inputs)
                fine_terrain = as_grid(terrain, crop=self.crop)
            else:
                data = self.open(inputs)
                if around is None and self.crop is not None and model.spec._read_around():
                    around = self._uncropped(model, inputs)
            grid = None  # `data` has its terrain now
        given = PredictArguments(
            data=data,
            grid=grid,
            fields=fields,
            observations=observations,
            terrain=fine_terrain,
            own_sites=own_sites,
            surroundings=around,
            history=self._history(history, is_downscaled=terrain is not None),
            unresolved_km=unresolved_km,
            at=at or None,
            all_months=all_months,
        )
        return model._predict(given)

    def _history(self, history: list[str] | None, is_downscaled: bool) -> "list[str] | xr.Dataset | None":
        """Open the training period's forecasts on the same cells as the input. A station table stays a path."""
        from gridpp.forecast._opening import as_table_if_one

        if not history:
            return None
        if as_table_if_one(history) is not None:
            return history
        reading = replace(self, crop=None) if is_downscaled else self
        return reading.open(history)

    def _given_surroundings(self, model: "Model", surroundings: list[str]) -> "list[str] | xr.Dataset":
        """Open the surroundings if they are an archive that the model reads. Anything else is left to the model."""
        from gridpp.forecast._opening import as_table_if_one

        if "surroundings" not in model.spec._accepts.options or as_table_if_one(surroundings) is not None:
            return surroundings
        return self._uncropped(model, surroundings)

    def _uncropped(self, model: "Model", inputs: list[str]) -> "xr.Dataset":
        """Open a whole archive, for a model that reads the weather beyond a place."""
        needed = set(model.spec._read_around())
        # The grid may cover the crop alone, so do without it where that is possible.
        with suppress(InputError):
            whole = replace(self, crop=None, grid=None).open(inputs)
            if needed <= set(whole):
                return whole
        return replace(self, crop=None).open(inputs)
