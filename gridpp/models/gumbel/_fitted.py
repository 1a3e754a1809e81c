"""A fitted Gumbel model: its posterior draws, and all that is needed to apply them.

A row is one posterior draw, numbered along the flattened (chain, draw).
"""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from hashlib import sha256

import numpy as np
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.core._base import Fitted
from gridpp.core._description import draws_table, sampler_lines
from gridpp.models.gumbel._dependence import Dependence
from gridpp.models.gumbel._spec import DZ, ELEVATION_FACTOR, GumbelSpec, inputs, is_joint, predictor_of, terms
from gridpp.spatial._kernels import Matern

#: The name of the posterior variable that holds the correlations between the fields of a joint model.
CORRELATION = "field_correlation"
#: The constants that files of every format have. They enter the fingerprint first, and in this order.
_FIRST_CONSTANTS = ("lon", "lat", "elevation", "predictor_mean", "predictor_sd")


class FittedGumbel(Fitted[GumbelSpec]):
    """A Gumbel model's posterior draws and constants.

    The constants are the stations' positions, each predictor's mean, sd, min and max (by station too, in a local
    model), each term's mean and sd, the unseen part of each harmonic's cycle, the regressions that imply regional
    means, and the dependence of the residuals. Files of format 1 have only the positions, the means and the sds.
    """

    @property
    def lower_tail(self) -> float:
        """The shape κ of the noise's lower tail, which is 0 for the Gumbel distribution."""
        return float(self.constants.get("lower_tail", 0.0))

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the specification, the target, the draws and the constants."""
        parameters = sorted(map(str, self.draws.data_vars))
        constants = sorted(map(str, self.constants.data_vars))
        other_constants = [name for name in constants if name not in _FIRST_CONSTANTS]

        digest = sha256(json.dumps([self.spec._as_dict(), self.target], sort_keys=True).encode())
        for name in parameters:
            digest.update(np.ascontiguousarray(self.draws[name], dtype="<f8").tobytes())
        for name in (*_FIRST_CONSTANTS, *other_constants):
            digest.update(np.ascontiguousarray(self.constants[name], dtype="<f8").tobytes())
        return digest.hexdigest()[:16]

    def column_statistics(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the sds that standardise the columns of these coefficients. An intercept's are NaN.

        Both lie over (coefficient,), or over (coefficient, station) in a local model.
        """
        constants = self.constants
        plain = constants[["predictor_mean", "predictor_sd"]].reindex(predictor=[predictor_of(name) for name in names])
        means = plain.predictor_mean.values.copy()
        sds = plain.predictor_sd.values.copy()
        term_of = terms(self.spec)
        for column, name in enumerate(names):
            if name in term_of:
                means[column] = constants.term_mean.sel(term=name)
                sds[column] = constants.term_sd.sel(term=name)
        return means, sds

    def fold_outputs(self, table: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        """Return the coefficients at the withheld stations of `table`, which a cross-validation stores."""
        from gridpp.models.gumbel.predict._fold_outputs import coefficients_at  # That module imports this one.

        return coefficients_at(self, table, rng)

    def headline(self) -> str:
        if self.spec.subtract_mean_wind:
            return f"Gumbel law of {self.target} - vmean"
        return f"Gumbel law of {self.target}"

    def details(self) -> list[str]:
        lines = []
        counts_by_step = self.training.get("rounding")
        if counts_by_step:
            phrases = [f"{count} observations to {step} m/s" for step, count in counts_by_step.items()]
            lines.append("rounding  " + ", ".join(phrases))
        if self.spec.lower_tail:
            lines.append(f"shape     lower tail {self.lower_tail:g} (0 is the Gumbel's, 1 the logistic's)")
        dependence = Dependence.stored_in(self.constants)
        if dependence is not None:
            lines.append(f"residuals correlation {dependence.share:.2f} exp(-distance / {dependence.range_km:.0f} km)")
        return lines + sampler_lines(self)

    def table(self) -> list[str]:
        if not is_joint(self.spec):
            return draws_table(self.draws)

        # A joint model has so many fields that each gets a single line.
        columns = ("mean", "sill", "nugget")
        lines = [f"{'field':<28}{'mean':>10}{'sill':>10}{'nugget':>10}"]
        of_fields = [CORRELATION]
        for name in self.spec.spatial:
            names = [f"{name}_{column}" for column in columns]
            cells = [f"{float(self.draws[each].mean()):10.3f}" for each in names]
            lines.append(f"{name:<28}" + "".join(cells))
            of_fields += [name, *names, f"{name}_range"]
        return lines + draws_table(self.shown_draws.drop_vars(of_fields))

    @property
    def shown_draws(self) -> xr.Dataset:
        """The draws, with the one `range` of joint fields, which a file holds under each field's name."""
        if not is_joint(self.spec):
            return self.draws
        return self.draws.assign(range=self.draws[f"{self.spec.spatial[0]}_range"])

    def elevation_factors(self) -> np.ndarray:
        """Return each row's elevation factor, which is 0 if heights do not enter the distance."""
        if ELEVATION_FACTOR in self.draws:
            return self.rows(ELEVATION_FACTOR)
        return np.zeros(self.size)

    @property
    def groups(self) -> list[tuple[str, ...]]:
        """The spatial coefficients, in groups that are independent of one another given a row."""
        if is_joint(self.spec):
            return [tuple(self.spec.spatial)]
        return [(name,) for name in self.spec.spatial]

    def covariances(self, group: tuple[str, ...]) -> np.ndarray:
        """Return the covariances between a group's fields at one site, nuggets included, over (row, field, field)."""
        sds = np.column_stack([np.hypot(self.rows(f"{name}_sill"), self._nuggets(name)) for name in group])
        correlations = self.rows(CORRELATION) if len(group) > 1 else 1
        return sds[:, :, None] * sds[:, None] * correlations

    def fields(self, group: tuple[str, ...], rows: np.ndarray) -> Iterator[tuple[Matern, np.ndarray, np.ndarray]]:
        """Yield what the kriging of a group's fields needs, for each of the given rows.

        Each item holds a kernel of unit variance, the fields' means over (field,), and the training stations'
        departures from those means over (station, field).
        """
        at_stations = [self.rows(name) for name in group]
        means = [self.rows(f"{name}_mean") for name in group]
        # All fields of a group have the same range, and the same ratio of nugget to sill.
        ranges_km = self.rows(f"{group[0]}_range")
        nugget_ratios = self._nuggets(group[0]) / self.rows(f"{group[0]}_sill")
        sills = 1 / np.hypot(1, nugget_ratios)
        factors = self.elevation_factors()
        for row in rows:
            nugget = nugget_ratios[row] * sills[row]
            kernel = Matern(self.spec.smoothness, ranges_km[row], sills[row], factors[row], nugget)
            row_means = np.array([mean[row] for mean in means])
            departures = np.column_stack([values[row] for values in at_stations]) - row_means
            yield kernel, row_means, departures

    def _nuggets(self, name: str) -> np.ndarray:
        return self.rows(f"{name}_nugget") if self.spec.nugget else np.zeros(self.size)


def input_variables(spec: GumbelSpec, data: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return a specification's inputs from a table or an archive. dz is left out if it is taken as 0 throughout."""
    needed = inputs(spec)
    found = {name: data[name] for name in needed if name in data.variables}
    if DZ in needed and DZ not in found:
        if "model_elevation" in data.variables and "elevation" in data.variables:
            found[DZ] = (data.elevation - data.model_elevation) / 100
        elif "station" in data.dims:
            warn("the table has no model_elevation, so dz (station minus model elevation) is taken as 0.")

    missing = [name for name in needed if name not in found and name != DZ]
    if missing:
        raise InputError(
            f"the model needs {some(missing)}, but the input holds only {some(data.data_vars)}. If an archive has it "
            f"under another name, give --name {missing[0]}=THEIRS (names= in open_archive)."
        )
    not_numeric = [name for name, values in found.items() if values.dtype.kind not in "fiub"]
    if not_numeric:
        raise InputError(f"the predictor {some(not_numeric)} does not hold numbers.")
    return found
