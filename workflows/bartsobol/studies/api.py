"""`study`."""

import itertools
import json
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bartsobol.arguments import as_list, require_room, whole_number
from bartsobol.execution import run_tasks
from bartsobol.fitting.pairing import FEWEST_ROWS
from bartsobol.fitting.settings import CLASSIC, FitOptions, check_options
from bartsobol.fitting.size import check_cost
from bartsobol.placing.decisions import Action, Output, named_output
from bartsobol.results.opening import open_study
from bartsobol.studies.functions import fine_print, fingerprint, resolve_functions
from bartsobol.studies.trial import MEASURES, PRIORS, Trial, run_trial
from bartsobol_engine.errors import InputError, StoreError
from bartsobol_engine.messages import worded
from bartsobol_engine.models import SOFT
from bartsobol_engine.study.known_functions import KnownFunction
from bartsobol_storage.stores.identity import digest_of
from bartsobol_storage.stores.ledger import Ledger, require_seal
from bartsobol_storage.stores.location import Temporary
from bartsobol_storage.stores.schema import STUDY
from bartsobol_storage.stores.study import seal_study

_MOST_FITS = 1_000_000
_AS_IN_THE_PAPER = {"draws": 1000, "chains": 1, "thin": 1}

# The values along each dimension of a study, in the order of the fields of `Trial`.
_Scenarios = dict[str, list[Any]]


class _Study(NamedTuple):
    """What every trial needs."""

    functions: dict[str, KnownFunction]
    fingerprints: dict[str, str]  # by function
    fine_prints: dict[str, str]  # by function
    options: dict[str, FitOptions]  # by prior
    ledger: Ledger | None  # where trials leave receipts, if the study is to be kept


def study(
    out: str | os.PathLike[str] | None = None,
    *,
    functions: Any = None,
    inputs: Sequence[int] = (5, 10, 15),
    rows: Sequence[int] = (10, 50),
    noise: Sequence[float] = (0.1, 0.25),
    priors: Sequence[str] = PRIORS[:2],
    replicates: int = 30,
    seed: int = 1,
    sampler: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> xr.Dataset:
    """Measure how well the indices are recovered from a given number of noisy runs.

    The defaults are the simulation study of Horiguchi, Pratola and Santner, with each prior. Every
    combination of the options is fitted `replicates` times, on maximin Latin hypercubes.

    Parameters
    ----------
    out : path or URL, optional
        Write the study to this Zarr store. Repeating the call finishes what is missing. A call
        with more replicates, or more values of any option, adds to it.
    functions : list or dict, optional
        Names among "friedman", "modified_friedman", "g_function", "bratley" and "morris". For your
        own, ``{name: {"function": f, "first_order": [...], "total_order": [...]}}``, perhaps with
        ``"variance"`` and a square ``"second_order"``. f takes points (row, input) in [0, 1], and
        is evaluated some tens of thousands of times to check these.
    inputs : list of int
        Numbers of inputs. Those beyond a function's own are inert.
    rows : list of int
        Rows for each input.
    noise : list of float
        Variances of the noise, as shares of the function's.
    priors : list of {"default", "dirichlet", "soft"}
        The classic model with its default prior or the sparse one, and soft trees.
    replicates : int, default 30
    seed : int, default 1
        A fit's data and draws depend on this and on its own scenario alone.
    sampler : dict, optional
        Options of `fit`. By default there is one chain of 1,000 draws, not thinned. Those
        of the classic model, `trees` among them, leave soft trees as they are.
    overwrite : bool, default False
        Replace a different study at `out`.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    xarray.Dataset
        ``l1`` and ``rank_discrepancy``, averaged over the draws, and ``l1_of_mean`` and
        ``rank_discrepancy_of_mean``, by function, inputs, rows, noise, prior, replicate and
        measure.
    """
    known = resolve_functions(functions)
    scenarios = _check_scenarios(known, inputs, rows, noise, priors)
    options = _options_by_prior(sampler or {}, seed)
    _check_size(scenarios, whole_number(replicates, "replicates", 1), options)
    scenarios["replicate"] = list(range(replicates))
    trials = [Trial(*cell) for cell in itertools.product(*scenarios.values())]

    fingerprints = {name: fingerprint(function) for name, function in known.items()}
    fine_prints = {name: fine_print(function) for name, function in known.items()}
    if out is None:
        output = Output(Temporary(), STUDY)
    else:
        output = named_output(out, storage_options, STUDY, overwrite)
    # Scenarios are no part of the job: each fit is known by its own, and by what its function is.
    scope = scenarios | {"function": [f"{name} {fingerprints[name]}" for name in known]}
    differing = _changed_functions(output, fine_prints)
    decision = output.decide(options["default"].job(), scope, differing)

    if decision.action != Action.REUSE:
        ledger = decision.claim(len(trials))
        shared = _Study(known, fingerprints, fine_prints, options, None if out is None else ledger)
        schedule = options["default"].schedule
        iterations = schedule.chains * schedule.iterations
        scores = run_tasks(_trial_scores, shared, trials, "Fitting", weight=iterations)
        table = np.reshape(scores, (*_shape_of(scenarios), len(MEASURES), -1))
        labels = scenarios | {"measure": MEASURES}
        facts = {"scope": scope, "functions": fine_prints}
        seal_study(ledger, table, labels, _attributes(options["default"]), facts)
    return open_study(output.location).sel(scenarios)


def _check_scenarios(
    known: dict[str, KnownFunction], inputs: Any, rows: Any, noise: Any, priors: Any
) -> _Scenarios:
    """Return the distinct values of each argument, or refuse them."""
    scenarios: _Scenarios = {
        "function": list(known),
        "inputs": [whole_number(count, "inputs", 1) for count in _distinct(inputs)],
        "rows": [whole_number(count, "rows", 1) for count in _distinct(rows)],
        "noise": _distinct(noise),
        "prior": _distinct(priors),
    }
    if not all(scenarios.values()):
        raise InputError("A study needs at least one function, and one value of every option.")
    if not all(map(_is_noise_share, scenarios["noise"])):
        raise InputError(f"noise must list shares of the variance, such as 0.1, and not {noise!r}.")
    fewest_inputs = min(scenarios["inputs"])
    for name, function in known.items():
        n_inputs = len(function.first_order)
        if n_inputs > fewest_inputs:
            template = "{name!r} has {count} inputs. Set {inputs=} to {count} or more."
            raise InputError(worded(template, name=name, count=n_inputs))
    if set(scenarios["prior"]) - set(PRIORS):
        raise InputError(f"priors must be among {', '.join(PRIORS)}, and not {priors!r}.")
    if fewest_inputs * min(scenarios["rows"]) < FEWEST_ROWS:
        raise InputError(f"A fit needs at least {FEWEST_ROWS} rows in all. Raise rows.")
    scenarios["noise"] = [float(share) for share in scenarios["noise"]]
    return scenarios


def _distinct(values: Any) -> list[Any]:
    return list(dict.fromkeys(as_list(values)))


def _is_noise_share(share: Any) -> bool:
    return isinstance(share, numbers.Real) and 0 <= float(share) < np.inf


def _shape_of(scenarios: _Scenarios) -> list[int]:
    return [len(values) for values in scenarios.values()]


def _options_by_prior(sampler: Mapping[str, Any], seed: int) -> dict[str, FitOptions]:
    """Return the options of a fit with each of `PRIORS`. Soft trees take only the schedule."""
    if {"model", "sparse", "seed"} & set(sampler):
        raise InputError(
            worded("Choose the prior with {priors=} and the seed with {seed=}, not in {sampler=}.")
        )
    given = _AS_IN_THE_PAPER | dict(sampler) | {"seed": seed, "model": CLASSIC}
    classic = check_options(given)
    return {
        "default": classic,
        "dirichlet": check_options(given | {"sparse": True}),
        "soft": check_options(classic.schedule._asdict() | {"model": SOFT}),
    }


def _check_size(scenarios: _Scenarios, replicates: int, options: dict[str, FitOptions]) -> None:
    """Refuse a study with too many fits, or whose largest fit is too large."""
    n_fits = replicates * math.prod(_shape_of(scenarios))
    if n_fits > _MOST_FITS:
        template = "That study has {count:,} fits, and the limit is {most:,}. Lower {replicates=}."
        raise InputError(worded(template, count=n_fits, most=_MOST_FITS))
    most_inputs = max(scenarios["inputs"])
    most_runs = most_inputs * max(scenarios["rows"])
    require_room(8 * most_runs * most_inputs, worded("Lower {inputs=} or {rows=}."))
    for prior in scenarios["prior"]:
        check_cost(options[prior], most_runs, most_inputs)


def _changed_functions(output: Output, fine_prints: dict[str, str]) -> list[str]:
    """Name the functions that a finished study at the output has otherwise."""
    try:
        stored_prints = require_seal(output.location, STUDY).facts.get("functions", {})
    except StoreError:
        return []
    return [
        f"the function {name!r}"
        for name, stored_print in stored_prints.items()
        if name in fine_prints and fine_prints[name] != stored_print
    ]


def _trial_scores(shared: _Study, trial: Trial) -> list[list[float]]:
    """Return a trial's scores (measure, metric): from its receipt, or else by running it."""
    task = f"fit-{digest_of([trial, shared.fingerprints[trial.function]])[:20]}"
    function_print = shared.fine_prints[trial.function]
    receipt = shared.ledger.finished(task) if shared.ledger else None
    options = shared.options[trial.prior]
    identity = {"function": function_print, "revision": options.revision}
    # A receipt that names no function is of this one, and one that names no revision of the first.
    unnamed = {"function": function_print, "revision": {}}
    if receipt and (unnamed | receipt.facts).items() >= identity.items():
        return list(receipt.facts["scores"])
    scores = run_trial(trial, shared.functions[trial.function], options).tolist()
    if shared.ledger:
        shared.ledger.sign(task, [], {"trial": trial._asdict(), "scores": scores} | identity)
    return list(scores)


def _attributes(options: FitOptions) -> dict[str, Any]:
    """Record the options that do not depend on the prior."""
    sampler = {
        name: value for name, value in options.as_dict().items() if name not in ("model", "sparse")
    }
    return {"sampler": json.dumps(sampler)}
