"""Plots that show whether a fit can be trusted."""

import json
import math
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

    kind: str  # "held-out", "training" or "new"
    observed: np.ndarray  # (run)
    mean: np.ndarray  # (run)
    ends: np.ndarray | None = None  # (lower or upper, run)
    has_noise: bool = True  # whether the intervals include it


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
    leading, _ = leading_inputs(result, top)
    totals = result["total_order"].isel(variable=leading[:top]).compute()
    labels = labels_for(labels, result.attrs)
    # Each panel has the name of its input, or None for sigma, and a value for each draw.
    panels = [(total["variable"].item(), total.to_numpy()) for total in totals.T]
    if posterior is not None:
        sigma = sigma_of(result, Posterior(analysed_posterior(result, posterior)))
        if np.isfinite(sigma).any():
            panels.insert(0, (None, sigma))

    axes = style.get_axes(ax, (len(panels), 1), (6.4, 0.7 + 1.25 * len(panels)), sharex=True)
    name_width = max(lettering.room_along(axes[0], "x") - 15, 12)
    for panel, (name, values) in zip(axes, panels, strict=True):
        _draw_chains(panel, result, values)
        title = "sigma"
        if name is not None:
            title = f"total index of {lettering.drawn([name], labels, name_width, 1)[0]}"
        panel.set_title(title, loc="left", fontsize="medium", pad=3, **lettering.fonts([title]))
    lettering.name_axis(axes[-1], "x", _axis_title(len(np.unique(result["chain"]))))
    return axes


def sigma_of(result: xr.Dataset, posterior: Posterior) -> np.ndarray:
    """Return the noise (draw) in the draws of one response. For an average of outputs it is NaN."""
    sigma = posterior.sigma.sel(draw=result["draw"].to_numpy())
    if "output" not in sigma.dims:
        return sigma.to_numpy()
    if "output" in result.coords:
        return sigma.sel(output=result["output"]).to_numpy()
    return np.full(result.sizes["draw"], np.nan)


def _draw_chains(ax: Axes, result: xr.Dataset, values: np.ndarray) -> None:
    """Draw values (draw) as a line for each of the first chains, all starting at 0."""
    chain = result["chain"].to_numpy()
    for number, colour in zip(np.unique(chain)[:_MOST_CHAINS], style.CYCLE, strict=False):
        in_chain = chain == number
        draws = result["draw"].to_numpy()[in_chain]
        line: dict[str, Any] = {"color": colour, "linewidth": 0.6, "alpha": 0.8}
        ax.plot(draws - draws[0], values[in_chain], label=f"chain {number}", **line)
    ax.margins(x=0)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _axis_title(n_chains: int) -> str:
    if n_chains > _MOST_CHAINS:
        return f"draw (the first {_MOST_CHAINS} of {n_chains} chains)"
    return "draw, with a line for each chain" if n_chains > 1 else "draw"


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
    header = store.header
    if header.link not in ("identity", "probit", "logit", "cloglog"):
        raise InputError(f"Predictions on the {header.link} scale cannot be set beside runs.")
    output = _output_number(header, y)
    runs = _held_out(store, output, prob) if x is None else None
    if runs is None:
        runs = _from_draws(store, x, y, output, prob)

    ax = style.one_axes(ax, (4.4, 4.4))
    labels = Labels.of(labels, {"units": json.dumps(header.units)})
    if header.link == "identity":
        _draw_scatter(ax, runs)
        name = labels.with_unit(output_names(header)[output] or "response")
        lettering.name_axis(ax, "x", f"observed {name}", labels)
        room = int(0.8 * lettering.room_along(ax, "y"))
        lettering.name_axis(ax, "y", f"predicted {name}", labels, room)
        title = _coverage(runs, prob)
    else:
        _draw_calibration(ax, runs, prob)
        title = _count(runs)
    ax.set_title(lettering.wrapped(title, lettering.room_along(ax, "x") + 8, 2), fontsize="medium")
    return ax


def _output_number(header: Header, name: Any) -> int:
    """Find an output by its label. A single response is output 0, whatever the `name`."""
    if not header.outputs:
        return 0
    if not np.ndim(name):
        # A date may also be the number that `item` makes of it, which is how it is stored.
        stored = [str(label) for label in header.outputs["output"][1]]
        if str(name) in stored:
            return stored.index(str(name))
        if output_text(name) in output_names(header):
            return output_names(header).index(output_text(name))
    raise InputError("This fit has several outputs. Name one of them as y.")


def _held_out(store: PosteriorStore, output: int, prob: float) -> _Predicted | None:
    """Return the runs as cross-validation predicted them, if the store keeps that."""
    from scipy.special import ndtri

    held_out = store.held_out()
    if held_out is None:
        return None
    observed, mean, sd = (array[:, output] for array in held_out)
    is_held_out = ~np.isnan(observed + mean)
    if not is_held_out.any():
        raise InputError("This output was not fitted, so it has no predictions.")
    observed, mean, sd = (array[is_held_out] for array in (observed, mean, sd))
    if np.isnan(sd).any():
        return _Predicted("held-out", observed, mean)
    return _Predicted("held-out", observed, mean, mean + np.outer(ndtri(style.tails(prob)), sd))


def _from_draws(store: PosteriorStore, x: Any, y: Any, output: int, prob: float) -> _Predicted:
    """Return new runs as the posterior predicts them, or without `x` its training runs."""
    if x is None:
        kind = "training"
        observed, draws = _training_runs(store)
    else:
        kind = "new"
        observed, draws = _new_runs(store, x, y)
    draws = np.atleast_3d(draws)[:, :, output]
    if store.header.link != "identity":
        return _Predicted(kind, observed, _probability(draws, store.header.link).mean(axis=0))
    sigma = store.sigma().reshape(store.n_draws, -1)[:, output]
    has_noise = bool(np.isfinite(sigma).all())
    # Few draws are repeated, each time with other noise, so that the intervals are steady.
    simulated = np.resize(draws, (style.MOST_DRAWS, len(observed)))
    if has_noise:
        rng = np.random.default_rng(0)
        simulated += rng.normal(size=simulated.shape) * rng.choice(sigma, (len(simulated), 1))
    ends = style.intervals(simulated, prob)[1:] if len(draws) > 1 else None
    return _Predicted(kind, observed, draws.mean(axis=0), ends, has_noise)


def _probability(latent: np.ndarray, link: str) -> np.ndarray:
    """Invert the link of a binary response: probit, logit or cloglog."""
    from scipy import special

    if link == "probit":
        return special.ndtr(latent)
    if link == "logit":
        return special.expit(latent)
    return -np.expm1(-np.exp(latent))


def _training_runs(store: PosteriorStore) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses (run) of the training runs, and values (draw, run) of f at them."""
    fitted = store.fitted()
    if fitted is None:
        raise InputError("This posterior keeps no responses of its runs. Pass runs as x and y.")
    # Only the mean and spread of f are kept, so its draws are taken to be normal.
    scores = np.random.default_rng(1).normal(size=(500, len(fitted.observed)))
    return fitted.observed, fitted.fitted_mean + fitted.fitted_sd * np.vstack([scores, -scores])


def _new_runs(store: PosteriorStore, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses (run) of the user's runs, and values (draw, run, ...) of f at them."""
    header = store.header
    points = as_points(x, header)
    if isinstance(y, str | None):
        column = y or header.response or "y"
        table = open_table(x, "x", None, None)
        table.require([column])
    else:
        column = "y"
        table = open_table({column: np.ravel(y)}, "y", None, None)
    is_binary = header.link != "identity" or bool(header.outcomes)
    observed = _outcomes(table, column, header.outcomes) if is_binary else table.numbers(column)
    if len(observed) != len(points):
        raise InputError(f"x has {len(points)} rows and y has {len(observed)}.")
    return observed, predict_draws(store, points, math.ceil(store.n_draws / style.MOST_DRAWS))


def _outcomes(table: Table, column: str, outcomes: tuple[str, ...]) -> np.ndarray:
    """Code a binary response (run) as 0 and 1, by the fit's two `outcomes` if it records them."""
    codes, levels = table.levels(column)
    if not outcomes:
        outcomes = ("False", "True") if table.is_boolean(column) else ("0", "1")
    by_level = [outcomes.index(level) if level in outcomes else -1 for level in levels]
    observed = np.array(by_level)[codes]
    table.refuse(observed < 0, column, f"holds {{}}, and the fit knows {quoted(outcomes)}.")
    return observed


def _count(runs: _Predicted) -> str:
    return f"{len(runs.observed):,} {runs.kind} runs"


def _coverage(runs: _Predicted, prob: float) -> str:
    """Say how many of the runs lie in their intervals, if they have any."""
    if runs.ends is None:
        return _count(runs)
    lower, upper = runs.ends
    n_covered = np.count_nonzero((lower <= runs.observed) & (runs.observed <= upper))
    intervals = "intervals" if runs.has_noise else "intervals of f"
    return f"{100 * prob:g}% {intervals} cover {n_covered:,} of {_count(runs)}"


def _draw_scatter(ax: Axes, runs: _Predicted) -> None:
    middle = runs.observed.mean()
    ax.axline((middle, middle), slope=1, color=style.GREY, linewidth=0.8)
    ax.plot(runs.observed, runs.mean, "o", color=style.BLUE, markersize=3)
    ax.set_aspect("equal", "datalim")
    if runs.ends is not None:
        ax.vlines(runs.observed, *runs.ends, color=style.SKY, linewidth=1, alpha=0.8, zorder=1)


def _draw_calibration(ax: Axes, runs: _Predicted, prob: float) -> None:
    """Group runs by predicted probability, and draw each frequency with Jeffreys' interval."""
    from scipy.special import betaincinv

    n_groups = np.clip(len(runs.mean) // 20, 1, 10)
    groups = np.array_split(np.argsort(runs.mean), n_groups)
    predicted = [runs.mean[group].mean() for group in groups]
    ones = np.array([runs.observed[group].sum() for group in groups])
    sizes = np.array([len(group) for group in groups])
    lower, upper = betaincinv(ones + 0.5, sizes - ones + 0.5, style.tails(prob)[:, None])
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    ax.vlines(predicted, lower, upper, color=style.SKY, linewidth=2)
    ax.plot(predicted, ones / sizes, "o", color=style.BLUE, clip_on=False)
    ax.set(xlabel="predicted probability", ylabel="observed frequency", xlim=(0, 1), ylim=(0, 1))
