"""Each compiled kernel is called with one set of types, since every further set is compiled again."""

from collections import defaultdict

import dask
import numba
import numpy as np
import pytest
import xarray as xr

from gridpp.models.gumbel.kernels import _draw_mixture, _kriged_rows, _moment_law, _moments
from gridpp.observations import _rounding_step
from tests.simulated import simulated_archive

pytestmark = pytest.mark.filterwarnings("ignore::gridpp.GridppWarning")

KERNELS = [
    (_moment_law, "_evaluate"),
    (_draw_mixture, "_evaluate"),
    (_moments, "_correlated_moments"),
    (_kriged_rows, "_means"),
    (_kriged_rows, "_means_and_explained"),
    (_rounding_step, "_fits"),
]


def test_any_input_gives_one_signature(monkeypatch, plus_model, plus_table):
    signatures = defaultdict(set)
    for module, name in KERNELS:
        original = getattr(module, name)

        def noting(*arguments, kernel=original, key=(module, name)):
            signatures[key].add(tuple(map(numba.typeof, arguments)))
            return kernel(*arguments)

        monkeypatch.setattr(module, name, noting)

    archive = simulated_archive(3, 4, 5, seed=7)
    fields = plus_model.krige(archive, draws=2).compute()
    read_only = plus_table.head(time=5).copy(deep=True)
    read_only.gust.values.flags.writeable = False
    with dask.config.set(scheduler="synchronous"):
        for data in (archive, archive.head(time=1), archive.transpose("rlon", ...).astype(float)):
            for forecast in (plus_model.predict(data), plus_model.predict(data, fields=fields)):
                mean = forecast.mean().compute()
                dask.compute(forecast.quantile([0.5, 0.9]), forecast.exceedance(np.float32(14)), forecast.cdf(mean))
        for table in (read_only, read_only.head(time=1, station=1), plus_table.head(time=5).transpose()):
            assert isinstance(plus_model.predict(table).to_dataset(quantiles=[0.5]).compute(), xr.Dataset)
    assert {key: len(signatures[key]) for key in KERNELS} == dict.fromkeys(KERNELS, 1)
