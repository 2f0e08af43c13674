"""Plots of a population: individual fits, random effects, and a visual predictive check."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.axes import Axes

from llfjax._api.draws.source import central_of
from llfjax._api.grid import extensible
from llfjax._api.individuals import Individuals, with_individual_parameters
from llfjax._api.results import half_width
from llfjax._api.runner.launch import launch
from llfjax._api.runner.matching import matched
from llfjax._api.simulate import simulate
from llfjax._base.arrays import check_count
from llfjax._data.data import Data, labels_of, replaced
from llfjax._data.grid import merged, rows_at
from llfjax._data.labels import natural_key
from llfjax._data.padding import on_host
from llfjax._data.series import place_of, series_keys, title_of
from llfjax._data.times import Times
from llfjax._filters.gaussian.methods import DEFAULT_METHOD
from llfjax._filters.interface import AbstractFilter
from llfjax._filters.programs import Program
from llfjax._model.model import Model
from llfjax._model.population import Population
from llfjax.plot import _axes

_MOST_PANELS, _CURVE_POINTS, _MOST_BINS = 16, 200, 12


def individuals(
    population: Population,
    data: Data,
    *,
    series: Sequence[Hashable] | None = None,
    show: Any = 0,
    method: AbstractFilter = DEFAULT_METHOD,
    ax: Any = None,
) -> Any:
    """A panel for each series, with its observations, its own curve and the typical one.

    A curve is the observation that is expected from the parameters and the inputs alone.

    Args:
        population: The population, such as the `model` of its fit.
        data: A batch.
        series: The names of the series to draw. By default the first 16 in natural order, as in
            S1, S2, S10.
        show: The sensor, by name or position.
        method: The filter.
        ax: One `Axes` for each series.
    """
    _axes.check_result(population, (Population,))
    data, sensor = _batch_and_sensor(data, show, "plot.individuals")
    if series is None:
        keys, real = series_keys(data), np.flatnonzero(data.lengths).tolist()
        places = sorted(real, key=lambda place: natural_key(keys[place]))[:_MOST_PANELS]
    else:
        wanted = series if isinstance(series, list | tuple | range | np.ndarray) else [series]
        places = [place_of(data, key) for key in wanted]
    chosen = data.select(places)
    times = chosen._times.exact()
    grid = np.linspace(chosen._start.exact(), times[:, -1], _CURVE_POINTS, axis=-1)
    curves = {
        "individual": _expected(
            *with_individual_parameters(population, chosen, method), grid, method
        ),
        "typical": _expected(population.typical, chosen, grid, method),
    }
    ax, panels = _grid(ax, len(places))
    for index, (panel, place) in enumerate(zip(panels, places, strict=True)):
        for (label, curve), style in zip(curves.items(), ("-", "--"), strict=True):
            panel.plot(
                _axes.on_axis(data, grid[index]), curve[index, :, sensor], style, label=label
            )
        x, y = _axes.on_axis(data, times[index]), chosen.ys[index, :, sensor]
        panel.plot(x, y, ".", color="0.15", label="observed")
        panel.set_title(title_of(data, place), size="medium")
        panel.set_ylabel(_sensor_name(data, sensor))
        _axes.label_time(panel, data)
    _axes.legend(max(panels, key=lambda own: (own.get_position().x0, own.get_position().y0)))
    return ax


def effects(each: Individuals, covariate: Any, *, show: Any = None, ax: Any = None) -> Any:
    """Each series' effects against a covariate. A trend says that it belongs in the model.

    Args:
        each: What `individuals` returned for a batch.
        covariate: The name or position of an input, whose value in each first row is taken. Or a
            value for each series: in their order, or by name in a mapping or a pandas series.
        show: The effect or effects to draw, by name or position. By default all.
        ax: One `Axes` for each effect shown.
    """
    _axes.check_result(each, (Individuals,))
    data = on_host(each.data, "plot.effects")
    real, shown = np.flatnonzero(data.lengths), _axes.positions(show, each.names)
    name, x = _covariate(data, covariate, real)
    ax, grid = _axes.panels(ax, len(shown))
    for panel, index in zip(grid[:, 0], shown, strict=True):
        effect = each.names[index]
        errors = np.sqrt(np.asarray(each.effects_cov)[real, index, index])
        panel.errorbar(x, np.asarray(each.effects[effect])[real], errors, fmt="o", elinewidth=0.8)
        panel.axhline(0, color="0.4", linewidth=0.8)
        panel.set_title(f"shrinkage {each.shrinkage[effect]:.0%}", size="medium")
        panel.set_ylabel(f"effect on {effect}")
    grid[-1, 0].set_xlabel(name)
    return ax


def predictive_check(
    model: Model | Population,
    data: Data,
    *,
    key: PRNGKeyArray,
    level: float = 0.8,
    bins: int | None = None,
    studies: int = 200,
    show: Any = 0,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """A visual predictive check: the observed quantiles, beside those of simulated studies.

    The lines are the median of the observations in each time bin, and the ends of their central
    interval. Each band holds 95% of the same statistic in studies of the same times and inputs.

    Args:
        model: The model or the population.
        data: A batch.
        key: A JAX random key.
        level: The share of the observations between the outer lines.
        bins: The number of bins, each with about equally many observations. By default up to 12.
        studies: How many studies to simulate.
        show: The sensor, by name or position.
        ax: The axes to draw on.
        **options: For `simulate`, such as `scheme` and `step`.
    """
    half_width(level)
    check_count("studies", studies, 2)
    data, sensor = _batch_and_sensor(data, show, "plot.predictive_check")
    data = matched(central_of(model), data)
    present = ~np.isnan(data.ys[..., sensor])
    if not present.any():
        raise ValueError(f"There is no observation of {_sensor_name(data, sensor)!r} to check.")
    times, ys = data._times.exact()[present], np.asarray(data.ys)[present][:, sensor]
    bins = int(np.clip(len(times) // 10, 1, _MOST_BINS)) if bins is None else bins
    check_count("bins", bins, 1)
    many = data.select(np.tile(np.arange(len(data.ys)), studies))
    design: Any = {"inputs": many.inputs, "t0": many._start.exact(), "hold": data.hold}
    simulation = simulate(model, many._times.exact(), key=key, **design, **options)
    drawn = np.asarray(simulation.data.ys)[..., sensor].reshape(studies, *present.shape)[:, present]

    # Observations at the same time share a bin.
    span = np.searchsorted(np.sort(times), times) * bins // len(times)
    spans, shares = [span == own for own in np.unique(span)], 0.5 + level * np.array([-0.5, 0, 0.5])
    x = _axes.on_axis(data, np.array([np.median(times[own]) for own in spans]))
    seen = np.array([np.quantile(ys[own], shares) for own in spans])
    simulated = np.array([np.quantile(drawn[:, own], shares, axis=1) for own in spans])
    bands = np.quantile(simulated, [0.025, 0.975], axis=-1)
    panel = _axes.panels(ax, 1)[1][0, 0]
    panel.plot(_axes.on_axis(data, times), ys, ".", color="0.6", markersize=3, zorder=0.5)
    for index, share in enumerate(shares):
        colour, name = "C3" if index == 1 else "C0", _axes.percent(share)
        style: Any = {"color": colour, "alpha": 0.2, "linewidth": 0, "label": f"{name}, simulated"}
        panel.fill_between(x, *bands[..., index], **style)
        panel.plot(x, seen[:, index], ".-", color=colour, label=f"{name}, observed")
    panel.set_ylabel(_sensor_name(data, sensor))
    _axes.label_time(panel, data)
    _axes.legend(panel)
    return panel


def _batch_and_sensor(data: Data, show: Any, verb: str) -> tuple[Data, int]:
    data = on_host(data, verb)
    return data, _axes.position(show, labels_of(data).observed or (), "show")


def _sensor_name(data: Data, sensor: int) -> str:
    return str((labels_of(data).observed or ())[sensor])


def _expected(model: Model, data: Data, grid: np.ndarray, method: AbstractFilter) -> np.ndarray:
    blank = replaced(data, ys=np.full(data.ys.shape, np.nan, data.ys.dtype))
    given = jax.tree.map(np.asarray, (extensible(model, blank), Times.of(grid)))
    whole, _, places = merged(*given)
    rows = launch(Program.FILTER, model, whole, method, throw=True).values.rows
    return rows_at(np.asarray(rows.observation_mean), places)


def _grid(ax: Any, count: int) -> tuple[Any, list[Axes]]:
    if ax is not None:
        return ax, [*_axes.panels(ax, count)[1].flat]
    import matplotlib.pyplot as plt

    columns = math.ceil(count**0.5)
    rows = math.ceil(count / columns)
    size = (1 + 2.4 * columns, 0.6 + 2 * rows)
    axes = plt.subplots(rows, columns, figsize=size, sharey=True, layout="constrained")[1]
    for spare in np.ravel(axes)[count:]:
        spare.set_visible(False)
    return axes, [*np.ravel(axes)[:count]]


def _covariate(data: Data, covariate: Any, real: np.ndarray) -> tuple[str, Any]:
    if isinstance(covariate, str | int):
        inputs = labels_of(data).inputs or ()
        index = _axes.position(covariate, inputs, "covariate")
        return str(inputs[index]), data.inputs[real, 0, index]
    name = str(getattr(covariate, "name", None) or "covariate")
    if isinstance(covariate, Mapping) or (hasattr(covariate, "to_dict") and data.groups):
        keys = [series_keys(data)[place] for place in real]
        if absent := [key for key in keys if key not in covariate]:
            raise ValueError(f"`covariate` has no value for series {absent[0]!r}.")
        return name, [covariate[key] for key in keys]
    if np.shape(covariate) != real.shape:
        raise ValueError(
            f"`covariate` must have a value for each of the {len(real)} series, but it has shape "
            f"{np.shape(covariate)}."
        )
    return name, np.asarray(covariate)
