"""Fit several outputs through components, and put together what each output is made of."""

import dataclasses
from typing import NamedTuple

import numpy as np

from bartsobol.caveats.wording import caveat
from bartsobol.fitting.chains import ChainRecipe
from bartsobol.fitting.sharing import GroupFit, Trials, fit_group
from bartsobol.trust.results import output_names
from bartsobol_engine.checks.quality import share_explained
from bartsobol_engine.components import groups_by_rows
from bartsobol_engine.errors import quoted
from bartsobol_engine.mixing import Loadings
from bartsobol_storage.inputs.coordinates import as_stored
from bartsobol_storage.inputs.header import Header
from bartsobol_storage.inputs.runs import Runs
from bartsobol_storage.stores.posterior import HeldOut

# The share of an output that a fit must explain. Much of a binary one is always chance.
_ENOUGH = 0.5
_ENOUGH_OF_BINARY = 0.1


class Mixture(NamedTuple):
    """The components that are worth sampling, and how the outputs follow from them."""

    recipes: list[ChainRecipe]
    loadings: Loadings
    unmodelled: np.ndarray
    held_out: HeldOut
    header: Header  # with what cross-validation found


class _Group(NamedTuple):
    """Outputs that are fitted on the same runs."""

    outputs: np.ndarray
    rows: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    fit: GroupFit


def choose_components(runs: Runs, trials: Trials) -> Mixture:
    """Decide by cross-validation which functions to sample, for outputs (row, output)."""
    groups = []
    for outputs, rows in groups_by_rows(runs.y):
        # The layout decides the order of sums, and their last bits are in a posterior's identity.
        y = np.asfortranarray(runs.y[:, outputs][rows])
        centre = y.mean(axis=0)
        spread = y.std(axis=0)
        fit = fit_group((y - centre) / spread, trials.on_rows(rows))
        groups.append(_Group(outputs, rows, centre, spread, fit))

    unmodelled = np.zeros(runs.y.shape[1])
    for group in groups:
        unmodelled[group.outputs] = group.fit.unmodelled
    recipes = [each for group in groups for each in group.fit.recipes]
    header = _with_quality(runs, groups, len(recipes))
    return Mixture(
        recipes, _loadings(runs.y, groups), unmodelled, _held_out(runs.y, groups), header
    )


def _loadings(y: np.ndarray, groups: list[_Group]) -> Loadings:
    """An output in no group is constant, or has no values, and its centre says which."""
    centre = np.fmax.reduce(y, axis=0)
    spread = np.zeros(len(centre))
    weight_error = np.zeros(len(centre))
    weights = []
    for group in groups:
        centre[group.outputs] = group.centre
        spread[group.outputs] = group.spread
        weight_error[group.outputs] = group.fit.weight_error
        weights.append(np.zeros((len(centre), len(group.fit.recipes))))
        weights[-1][group.outputs] = group.fit.weight
    return Loadings(centre, spread, np.hstack(weights), weight_error)


def _held_out(y: np.ndarray, groups: list[_Group]) -> HeldOut:
    """List every run that some group held out. The outputs of other groups have NaN there."""
    by_group = [group.rows[group.fit.held_out_rows] for group in groups]
    rows = np.array(list(dict.fromkeys(np.concatenate(by_group))))
    place = np.zeros(len(y), np.int64)
    place[rows] = np.arange(len(rows))
    observed = y[rows]
    predicted = observed.copy()
    for group, group_rows in zip(groups, by_group, strict=True):
        predicted[:, group.outputs] = np.nan
        cells = np.ix_(place[group_rows], group.outputs)
        predicted[cells] = observed[cells] + group.spread * group.fit.errors.round(9)
    return HeldOut(observed, predicted, np.full(observed.shape, np.nan))


def _with_quality(runs: Runs, groups: list[_Group], n_components: int) -> Header:
    header = runs.header
    quality = np.full((runs.y.shape[1], 2), np.nan)
    is_crowded = np.zeros(len(quality), bool)
    for group in groups:
        repeat_group = runs.repeat_group[group.rows[group.fit.held_out_rows]]
        quality[group.outputs] = [share_explained(x, repeat_group, 1.0) for x in group.fit.errors.T]
        is_crowded[group.outputs] = group.fit.is_crowded
    explained, error = quality.round(4).T

    names = np.array(output_names(header), object)
    caveats = list(header.caveats)
    is_binary = np.array([len(np.unique(y[~np.isnan(y)])) == 2 for y in runs.y.T])
    enough = np.where(is_binary, _ENOUGH_OF_BINARY, _ENOUGH)
    # From a few dozen runs the estimate is rough, so give it the benefit of the doubt.
    is_poor = explained + np.minimum(error, enough / 3) < enough
    if is_poor.any():
        worst = max(np.nanmin(explained), 0.0)
        caveats.append(caveat("poor_outputs", outputs=quoted(names[is_poor], 4), share=worst))
    if is_crowded.any():
        caveats.append(caveat("crowded_outputs", outputs=quoted(names[is_crowded], 4)))
    fit = {"explained": round(float(np.nanmean(explained)), 4), "components": n_components}
    outputs = header.outputs | as_stored({"explained": explained})
    return dataclasses.replace(header, fit=fit, caveats=tuple(caveats), outputs=outputs)
