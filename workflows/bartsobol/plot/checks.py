"""Plots that show whether a fit can be trusted."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bartsobol.arguments import check_prob
from bartsobol.labels import Labels, labels_for
from bartsobol.plot import lettering, style
from bartsobol.plot.shares import leading_inputs
from bartsobol.posteriors.matching import analysed_posterior
from bartsobol.posteriors.origins import load
from bartsobol.posteriors.posterior import Posterior
from bartsobol.posteriors.prediction import as_points, predict_draws
from bartsobol.posteriors.reading import gather, open_table
from bartsobol.results.opening import has_chains
from bartsobol.trust.results import output_names
from bartsobol_engine.errors import InputError, quoted
from bartsobol_storage.inputs.coordinates import output_text
from bartsobol_storage.inputs.header import Header
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.tables import Table

_MOST_CHAINS = 6


class _Predicted(NamedTuple):
    """Runs of one kind. For a binary response the mean is a probability, and has no interval."""

    kind: str
    observed: np.ndarray
    mean: np.ndarray
    ends: np.ndarray | None = None  # (lower or upper, run)
    has_noise: bool = True


def traces(
    result: Any, posterior: Any = None, top: int = 3, ax: Any = None, *, labels: Any = None
) -> np.ndarray:
    """Plot sigma and the largest total indices against the draw, with a line for each chain.

    Healthy chains overlap, and do not drift.

    Parameters
    ----------
    result : xarray.Dataset or path
    posterior : Posterior or path, optional
        Adds a panel for sigma, if it has draws of it.
    top : int, default 3
    ax : Axes for each panel, optional
    labels : dict or path, optional
        Readable names and units, as in `indices`.

    Returns
    -------
    array of Axes
    """
    result = style.result_with(result, "total_order")
    if not has_chains(result):
        raise InputError("No chain has more than one draw, so there is nothing to trace.")
    totals = result["total_order"].isel(variable=leading_inputs(result, top)[0][:top]).compute()
    given = labels_for(labels, result.attrs)
    panels = [(x["variable"].item(), x.to_numpy()) for x in totals.T]
    if posterior is not None:
        sigma = sigma_of(result, Posterior(analysed_posterior(result, posterior)))
        panels = [(None, sigma)] * bool(np.isfinite(sigma).any()) + panels
    axes = style.get_axes(ax, (len(panels), 1), (6.4, 0.7 + 1.25 * len(panels)), sharex=True)
    chain, draw = result["chain"].to_numpy(), result["draw"].to_numpy()
    chains = np.unique(chain)
    room = lettering.room_along(axes[0], "x")
    for each, (name, values) in zip(axes, panels, strict=True):
        (text,) = lettering.drawn([name], given, max(room - 15, 12), 1)
        title = "sigma" if name is None else f"total index of {text}"
        for number, colour in zip(chains[:_MOST_CHAINS], style.CYCLE, strict=False):
            own = chain == number
            line = {"color": colour, "linewidth": 0.6, "alpha": 0.8, "label": f"chain {number}"}
            each.plot(draw[own] - draw[own][0], values[own], **line)
        each.set_title(title, loc="left", fontsize="medium", pad=3, **lettering.fonts([title]))
        each.margins(x=0)
        each.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    left_out = f" (the first {_MOST_CHAINS} of {len(chains)} chains)" * (len(chains) > _MOST_CHAINS)
    colours = ", with a line for each chain" * (1 < len(chains) <= _MOST_CHAINS)
    lettering.name_axis(axes[-1], "x", f"draw{left_out}{colours}")
    return axes


def sigma_of(result: xr.Dataset, posterior: Posterior) -> np.ndarray:
    """Return the noise in a result's draws. An average over outputs has none."""
    sigma = posterior.sigma.sel(draw=result["draw"].to_numpy())
    if "output" in sigma.dims:
        sigma = (
            sigma.sel(output=result["output"])
            if "output" in result.coords
            else sigma[:, 0] * np.nan
        )
    return sigma.to_numpy()


def predictions(
    posterior: Any,
    x: Any = None,
    y: Any = None,
    prob: float = 0.95,
    ax: Axes | None = None,
    *,
    labels: Any = None,
) -> Axes:
    """Plot predicted against observed values, with predictive intervals.

    Parameters
    ----------
    posterior : Posterior or path
    x : DataFrame, path or array, optional
        New runs. Without them, a posterior from `fit` shows its cross-validation: each run as it
        was predicted by a fit that had not seen it. A store of format 1 has only its training runs.
    y : str or array, optional
        Their response, or its column in `x`. By default, the column that was fitted. With several
        outputs, name one.
    prob : float, default 0.95
        Intervals include the noise where sigma is known. For a binary response, runs are grouped
        by predicted probability, and the intervals are those of the observed frequencies.
    ax : Axes, optional
    labels : dict or path, optional
        Readable names and units, as in `indices`.

    Returns
    -------
    Axes
    """
    check_prob(prob)
    store = load(gather(posterior))
    if store.header.link not in ("identity", "probit", "logit", "cloglog"):
        raise InputError(f"Predictions on the {store.header.link} scale cannot be set beside runs.")
    header = store.header
    at = _output_number(header, y) if header.outputs else None
    runs = _held_out(store, at, prob) if x is None else None
    runs = runs or _from_draws(store, x, y, at, prob)
    ax, given = (
        style.one_axes(ax, (4.4, 4.4)),
        Labels.of(labels, {"units": json.dumps(header.units)}),
    )
    title = f"{len(runs.observed):,} {runs.kind} runs"
    if header.link != "identity":
        _calibration(ax, runs.observed, runs.mean, prob)
    else:
        name = given.with_unit(
            header.response or "response" if at is None else output_names(header)[at]
        )
        title = _scatter(ax, runs, prob) + title
        lettering.name_axis(ax, "x", f"observed {name}", given)
        lettering.name_axis(
            ax, "y", f"predicted {name}", given, int(0.8 * lettering.room_along(ax, "y"))
        )
    ax.set_title(lettering.wrapped(title, lettering.room_along(ax, "x") + 8, 2), fontsize="medium")
    return ax


def _output_number(header: Header, name: Any) -> int:
    """Find an output by its label. A date may also be the number that `item` makes of it."""
    stored = list(map(str, header.outputs["output"][1]))
    for known, text in ((stored, str(name)), (output_names(header), output_text(name))):
        if not np.ndim(name) and text in known:
            return known.index(text)
    raise InputError("This fit has several outputs. Name one of them as y.")


def _scatter(ax: Axes, runs: _Predicted, prob: float) -> str:
    """Return the start of the title."""
    ax.axline((runs.observed.mean(),) * 2, slope=1, color=style.GREY, linewidth=0.8)
    ax.plot(runs.observed, runs.mean, "o", color=style.BLUE, markersize=3)
    ax.set_aspect("equal", "datalim")
    if runs.ends is None:
        return ""
    ax.vlines(runs.observed, *runs.ends, color=style.SKY, linewidth=1, alpha=0.8, zorder=1)
    covered = np.count_nonzero((runs.ends[0] <= runs.observed) & (runs.observed <= runs.ends[1]))
    return f"{100 * prob:g}% intervals{'' if runs.has_noise else ' of f'} cover {covered:,} of "


def _held_out(store: PosteriorStore, output: int | None, prob: float) -> _Predicted | None:
    from scipy.special import ndtri

    if (kept := store.held_out()) is None:
        return None
    observed, mean, sd = (each[:, output or 0] for each in kept)
    is_held_out = ~np.isnan(observed + mean)
    if not is_held_out.any():
        raise InputError("This output was not fitted, so it has no predictions.")
    observed, mean, sd = (each[is_held_out] for each in (observed, mean, sd))
    ends = mean + np.outer(ndtri([(1 - prob) / 2, (1 + prob) / 2]), sd)
    return _Predicted("held-out", observed, mean, None if np.isnan(sd).any() else ends)


def _from_draws(
    store: PosteriorStore, x: Any, y: Any, output: int | None, prob: float
) -> _Predicted:
    from scipy import special

    observed, draws = _training_runs(store) if x is None else _new_runs(store, x, y)
    kind, sigma, link = "training" if x is None else "new", store.sigma(), store.header.link
    if link != "identity":
        inverse = {"probit": special.ndtr, "logit": special.expit}.get(
            link, lambda f: -np.expm1(-np.exp(f))
        )
        return _Predicted(kind, observed, inverse(draws).mean(axis=0))
    if output is not None:
        draws, sigma = draws[..., output], sigma[:, output]
    rng, has_noise = np.random.default_rng(0), bool(np.isfinite(sigma).all())
    noisy = np.resize(draws, (style.MOST_DRAWS, len(observed)))
    if has_noise:
        noisy += rng.normal(size=noisy.shape) * rng.choice(sigma, (len(noisy), 1))
    ends = style.intervals(noisy, prob)[1:] if len(draws) > 1 else None
    return _Predicted(kind, observed, draws.mean(axis=0), ends, has_noise)


def _training_runs(store: PosteriorStore) -> tuple[np.ndarray, np.ndarray]:
    fitted = store.fitted()
    if fitted is None:
        raise InputError("This posterior keeps no responses of its runs. Pass runs as x and y.")
    # Only the mean and spread of f are kept.
    noise = np.random.default_rng(1).normal(size=(500, len(fitted.observed)))
    return fitted.observed, fitted.fitted_mean + fitted.fitted_sd * np.vstack([noise, -noise])


def _new_runs(store: PosteriorStore, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    header, points = store.header, as_points(x, store.header)
    if isinstance(y, str | None):
        table, column = open_table(x, "x", None, None), y or header.response or "y"
        table.require([column])
    else:
        table, column = open_table({"y": np.ravel(y)}, "y", None, None), "y"
    is_binary = header.link != "identity" or bool(header.outcomes)
    observed = _outcomes(table, column, header.outcomes) if is_binary else table.numbers(column)
    if len(observed) != len(points):
        raise InputError(f"x has {len(points)} rows and y has {len(observed)}.")
    return observed, predict_draws(store, points, -(-store.n_draws // style.MOST_DRAWS))


def _outcomes(table: Table, column: str, fitted: tuple[str, ...]) -> np.ndarray:
    """Code a binary response as the fit did."""
    codes, labels = table.levels(column)
    known = fitted or (("False", "True") if table.is_boolean(column) else ("0", "1"))
    observed = np.array([known.index(each) if each in known else -1 for each in labels])[codes]
    table.refuse(observed < 0, column, f"holds {{}}, and the fit knows {quoted(known)}.")
    return observed


def _calibration(ax: Axes, observed: np.ndarray, chance: np.ndarray, prob: float) -> None:
    from scipy import special

    groups = np.array_split(np.argsort(chance), np.clip(len(chance) // 20, 1, 10))
    ones, sizes = np.array([(observed[each].sum(), len(each)) for each in groups]).T
    ends = special.betaincinv(ones + 0.5, sizes - ones + 0.5, [[(1 - prob) / 2], [(1 + prob) / 2]])
    middle = [chance[each].mean() for each in groups]
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    ax.vlines(middle, *ends, color=style.SKY, linewidth=2)
    ax.plot(middle, ones / sizes, "o", color=style.BLUE, clip_on=False)
    ax.set(xlabel="predicted probability", ylabel="observed frequency", xlim=(0, 1), ylim=(0, 1))
