"""The report's figures."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gridpp.plot._maps import plot_map
from gridpp.verify._calibration import pit_histogram, recalibrated_probability
from gridpp.verify._pairs import events

# Okabe and Ito's colours, which colour-blind readers can tell apart, and then Matplotlib's.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", *colormaps["tab20b"](range(0, 20, 2))]
_SERIES_STEPS = 60


def _colour(k: int) -> Any:
    return _COLOURS[k % len(_COLOURS)]


def _panels(count: int, width: float, height: float, most: int = 3) -> tuple[Figure, list[Axes]]:
    columns = min(count, most)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _legend(figure: Figure, labels: list[str], shown: list[str]) -> None:
    handles = [Patch(color=_colour(labels.index(label))) for label in shown]
    figure.legend(handles, [f" {label}" for label in shown], loc="outside upper center", ncols=4, frameon=False)


def skill_boxes(skill: xr.DataArray, labels: list[str]) -> Figure:
    """From skill over (model, score, station). `labels` holds all models, and so sets the colours."""
    figure, (ax,) = _panels(1, 10, 4.4)
    models, positions = skill.model.values.tolist(), np.arange(skill.sizes["score"])
    width = 0.8 / len(models)
    for k, label in enumerate(models):
        samples = [100 * row[~np.isnan(row)] for row in skill.sel(model=label).transpose("score", "station").values]
        ax.boxplot(
            samples,
            positions=positions - 0.4 + (k + 0.5) * width,
            widths=min(0.8 * width, 0.4),
            whis=(5, 95),
            showfliers=False,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": _colour(labels.index(label))},
            medianprops={"color": "black", "linewidth": 1.8},
        )
    ax.axhline(0, color="0.3", linewidth=0.8, zorder=0)
    ax.set_xticks(positions, skill.score.values)
    ax.set(ylabel="skill (%)", xlim=(-0.6, positions[-1] + 0.6), axisbelow=True)
    ax.grid(axis="y", color="0.9")
    _legend(figure, labels, models)
    return figure


def skill_maps(skill: xr.DataArray) -> Figure:
    """From one score's skill over (model, station), on one colour scale."""
    figure, axes = _panels(skill.sizes["model"], 5.2, 5.8, most=2)
    values = (100 * skill).assign_attrs(long_name=f"{skill.score.item()} skill", units="%")
    limit = max(float(np.nanquantile(abs(values), 0.9)), 0.1)
    for ax, label in zip(axes, skill.model.values, strict=True):
        plot_map(values.sel(model=label), ax=ax, title=str(label), cmap="RdBu", vmin=-limit, vmax=limit)
    return figure


def reliability(forecasts: dict[str, xr.Dataset], observed: xr.DataArray) -> Figure:
    thresholds = next(iter(forecasts.values())).threshold.values
    figure, axes = _panels(thresholds.size, 3.4, 3.6)
    for ax, threshold in zip(axes, thresholds, strict=True):
        for k, forecast in enumerate(forecasts.values()):
            p, event = (a.values.ravel() for a in events(forecast.exceedance.sel(threshold=threshold), observed, None))
            p, event = p[~np.isnan(event)], event[~np.isnan(event)]
            order = np.argsort(p)
            p, fitted = p[order], recalibrated_probability(p, event)[order]
            steps = np.flatnonzero(np.diff(fitted))
            corners = np.unique([0, *steps, *(steps + 1), p.size - 1])
            ax.plot(p[corners], fitted[corners], color=_colour(k), linewidth=1.5, marker="o" * (corners.size < 3))
        ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8, linestyle="dashed", zorder=0)
        ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
        ax.set(xlabel="forecast probability", ylabel="observed frequency")
        ax.set_title(f"above {threshold:g} {_units(observed)} ({int(event.sum())} events)", fontsize="medium")
    _legend(figure, list(forecasts), list(forecasts))
    return figure


def pit_histograms(forecasts: dict[str, xr.Dataset]) -> Figure:
    figure, axes = _panels(len(forecasts), 3.4, 2.8)
    shares = [pit_histogram(forecast.pit, bins=20) for forecast in forecasts.values()]
    top = 1.08 * max(float(share.max()) * share.size for share in shares)
    for k, (ax, label, share) in enumerate(zip(axes, forecasts, shares, strict=True)):
        ax.bar(share.bin, share * share.size, 1 / share.size, color=_colour(k), edgecolor="white", linewidth=0.5)
        ax.axhline(1, color="0.2", linewidth=0.8, linestyle="dashed")
        ax.set(xlim=(0, 1), ylim=(0, top), xlabel="PIT", ylabel="density")
        ax.set_title(label, fontsize="medium")
    return figure


def series(forecast: xr.Dataset, observed: xr.DataArray) -> Figure:
    """One station's steps around its highest forecast, within one unbroken season."""
    guide = forecast["mean"] if "mean" in forecast else forecast.quantiles.isel(quantile=-1)
    peak, times = int(guide.argmax("time")), observed.indexes["time"]
    elapsed = np.array([(t - times[0]).total_seconds() if hasattr(t, "year") else t for t in times], dtype=float)
    step = np.diff(elapsed).min() if times.size > 1 else 1
    near = np.sort(np.argsort(abs(elapsed - elapsed[peak]), kind="stable")[:_SERIES_STEPS])
    near = near[abs(elapsed[near] - elapsed[peak]) <= _SERIES_STEPS * step]
    forecast, observed, x = forecast.isel(time=near), observed.isel(time=near), (elapsed[near] - elapsed[peak]) / step

    figure, (ax,) = _panels(1, 10, 4)
    floor = forecast["mean"] if "mean" in forecast else forecast.quantiles.isel(quantile=0)
    levels = forecast["quantile"].values if "quantiles" in forecast else np.empty(0)
    for level in sorted(levels, key=lambda level: -abs(level - 0.5)):  # bars, so that missing days stay gaps
        depth = np.sum(abs(levels - 0.5) >= abs(level - 0.5)) / (levels.size + 1)
        height, name = forecast.quantiles.sel(quantile=level) - floor, f"to the {level:g} quantile"
        ax.bar(x, height, 1, floor, color=colormaps["Blues"](0.05 + 0.7 * depth), linewidth=0, label=name)
    if "mean" in forecast:
        ax.plot(x, floor, "_", color="#08306b", markersize=9, markeredgewidth=2, label="predictive mean")
    ax.plot(x, observed, "o", color="#D55E00", markersize=4.5, markeredgecolor="white", label="observed")
    ticks = np.unique(np.abs(x - np.linspace(x[0], x[-1], 6)[:, None]).argmin(axis=1))
    ax.set_xticks(x[ticks], [str(times[k]).removesuffix(" 00:00:00") for k in near[ticks]])
    ax.set(ylabel=f"{observed.name} ({_units(observed)})", ylim=(min(0, float(observed.min())), None))
    figure.legend(loc="outside upper center", ncols=6, frameon=False, fontsize="small")
    return figure


def _units(observed: xr.DataArray) -> str:
    return str(observed.attrs.get("units", "m/s")).replace("m s-1", "m/s")
