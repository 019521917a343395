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
from bartsobol_engine.models import SOFT
from bartsobol_engine.study.known_functions import KnownFunction
from bartsobol_storage.stores.identity import digest_of
from bartsobol_storage.stores.ledger import Ledger, require_seal
from bartsobol_storage.stores.location import Temporary
from bartsobol_storage.stores.schema import STUDY
from bartsobol_storage.stores.study import seal_study

_MOST_FITS = 1_000_000
_AS_IN_THE_PAPER = {"draws": 1000, "chains": 1, "thin": 1}


class _Study(NamedTuple):
    functions: dict[str, KnownFunction]
    prints: dict[str, str]
    fine_prints: dict[str, str]
    options: dict[str, FitOptions]  # by prior
    target: Ledger | None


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
    labels = _check_scenarios(known, inputs, rows, noise, priors)
    if {"model", "sparse", "seed"} & set(sampler or {}):
        raise InputError("Choose the prior with priors= and the seed with seed=, not in sampler=.")
    options = _options_by_prior(_AS_IN_THE_PAPER | dict(sampler or {}) | {"seed": seed})
    n_fits = whole_number(replicates, "replicates", 1) * math.prod(map(len, labels.values()))
    if n_fits > _MOST_FITS:
        raise InputError(
            f"That study has {n_fits:,} fits, and the limit is {_MOST_FITS:,}. Lower replicates=."
        )
    widest = max(labels["inputs"])
    require_room(8 * widest**2 * max(labels["rows"]), "Lower inputs= or rows=.")
    for prior in labels["prior"]:
        check_cost(options[prior], widest * max(labels["rows"]), widest)
    labels["replicate"] = list(range(replicates))
    prints = {name: fingerprint(each) for name, each in known.items()}
    scope = labels | {"function": [f"{name} {each}" for name, each in prints.items()]}
    trials = list(itertools.starmap(Trial, itertools.product(*labels.values())))
    output = Output(Temporary(), STUDY)
    if out is not None:
        output = named_output(out, storage_options, STUDY, overwrite)
    # Scenarios are no part of the job: each fit is known by its own, and by what its function is.
    fine_prints = {name: fine_print(each) for name, each in known.items()}
    differing = _changed_functions(output, fine_prints)
    decision = output.decide(options["default"].job(), scope, differing)
    if decision.action != Action.REUSE:
        target = decision.claim(len(trials))
        shared = _Study(known, prints, fine_prints, options, target if out is not None else None)
        length = options["default"].schedule.chains * options["default"].schedule.iterations
        scores = run_tasks(_trial_scores, shared, trials, "Fitting", weight=length)
        table = np.reshape(scores, (*map(len, labels.values()), len(MEASURES), -1))
        facts = {"scope": scope, "functions": fine_prints}
        seal_study(target, table, labels | {"measure": MEASURES}, _attributes(shared), facts)
    return open_study(output.location).sel(labels)


def _changed_functions(output: Output, fine_prints: dict[str, str]) -> list[str]:
    """Name the functions that a finished study at the output has otherwise."""
    try:
        held = require_seal(output.location, STUDY).facts.get("functions", {})
    except StoreError:
        return []
    return [f"the function {x!r}" for x in held if fine_prints.get(x, held[x]) != held[x]]


def _options_by_prior(given: dict[str, Any]) -> dict[str, FitOptions]:
    classic = check_options(given | {"model": CLASSIC})
    return {
        "default": classic,
        "dirichlet": check_options(given | {"model": CLASSIC, "sparse": True}),
        "soft": check_options(classic.schedule._asdict() | {"model": SOFT}),
    }


def _trial_scores(shared: _Study, trial: Trial) -> list[list[float]]:
    task = f"fit-{digest_of([trial, shared.prints[trial.function]])[:20]}"
    function = shared.fine_prints[trial.function]
    done = shared.target.finished(task) if shared.target else None
    # A receipt of the first two releases does not say which function it is of.
    if done and done.facts.get("function", function) == function:
        return list(done.facts["scores"])
    scores = run_trial(
        trial, shared.functions[trial.function], shared.options[trial.prior]
    ).tolist()
    if shared.target:
        facts = {"trial": trial._asdict(), "function": function, "scores": scores}
        shared.target.sign(task, [], facts)
    return list(scores)


def _check_scenarios(
    known: dict[str, KnownFunction], inputs: Any, rows: Any, noise: Any, priors: Any
) -> dict[str, list[Any]]:
    labels: dict[str, list[Any]] = {
        "function": list(known),
        "inputs": [whole_number(count, "inputs", 1) for count in _listed(inputs)],
        "rows": [whole_number(count, "rows", 1) for count in _listed(rows)],
        "noise": _listed(noise),
        "prior": _listed(priors),
    }
    if not all(labels.values()):
        raise InputError("A study needs at least one function, and one value of every option.")
    if not all(
        isinstance(share, numbers.Real) and 0 <= float(share) < np.inf for share in labels["noise"]
    ):
        raise InputError(f"noise must list shares of the variance, such as 0.1, and not {noise!r}.")
    for name, each in known.items():
        if (own := len(each.first_order)) > min(labels["inputs"]):
            raise InputError(f"{name!r} has {own} inputs. Set inputs= to {own} or more.")
    if set(labels["prior"]) - set(PRIORS):
        raise InputError(f"priors must be among {', '.join(PRIORS)}, and not {priors!r}.")
    if min(labels["inputs"]) * min(labels["rows"]) < FEWEST_ROWS:
        raise InputError(f"A fit needs at least {FEWEST_ROWS} rows in all. Raise rows.")
    return labels | {"noise": list(map(float, labels["noise"]))}


def _listed(values: Any) -> list[Any]:
    return list(dict.fromkeys(as_list(values)))


def _attributes(shared: _Study) -> dict[str, Any]:
    options = shared.options["default"].as_dict()
    sampler = {name: value for name, value in options.items() if name not in ("model", "sparse")}
    return {"sampler": json.dumps(sampler)}
