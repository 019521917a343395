"""All that it takes to open, and to recognise, what earlier releases stored.

| Release | What it did otherwise                                                             |
|---------|-----------------------------------------------------------------------------------|
| First   | Format 1. It had classic trees only, and named a posterior by its warnings too    |
| Second  | It fitted many outputs by other components. Like the first, it left the order and |
|         | the tails of laws out of a result's job, and kept fewer labels and no remedies    |

When a sampler gets a new revision, add the one that was released to `_SAMPLERS`.
"""

import ast
import json
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bartsobol_engine.checks.quality import watched_rows
from bartsobol_engine.messages import Argument, Either, Message, Part, worded
from bartsobol_storage.inputs.header import Caveat
from bartsobol_storage.inputs.training import kept_rows
from bartsobol_storage.stores import identity, ledger
from bartsobol_storage.stores.identity import DRAWS, FitCall, Job, StoreLabels
from bartsobol_storage.stores.location import Location

if TYPE_CHECKING:
    from bartsobol_storage.stores.posterior import PosteriorStore

_FACTS_SINCE_FORMAT_1 = ("model", "why_classic", "explained_in_training", "is_binary")
_ENTRIES_SINCE_SECOND_RELEASE = (identity.INPUT_ORDER, identity.DISTRIBUTIONS)
_SCHEDULE = {"draws": 500, "burn": 1000, "chains": 4, "seed": 1}

# The code of a warning of format 1, which kept the words alone.
_UNCODED = "uncoded"

# The arguments that those warnings name, and their advice that differs on the command line.
_NAMES = "burn|categorical|data|encoding|ignore|inputs|missing|sparse|thin|together"
_ADVICE = (
    Either(
        "If the weights are from value_counts, give it dropna=False.",
        "Add rows in which it is blank.",
    ),
    Either("pass booster[: booster.best_iteration + 1]", "save the model with those rounds alone"),
    Either(
        "For all, load the file as an xgboost.Booster and pass that.",
        "For all, train it again without stopping early.",
    ),
)

_TEXT = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_DICT = rf"""\{{(?:{_TEXT}|[^"'}}])*\}}"""
_LIST = rf"""\[(?:{_TEXT}|[^"'\]])*\]"""
_VALUE = rf"{_DICT}|{_LIST}|{_TEXT}|True"
# A path such as data=3/runs.csv goes on where a remedy would end.
_ARGUMENT = rf"(?<!\S)(?P<name>{_NAMES})=(?P<value>{_VALUE})?(?=[.,;)]*(?:\s|$))"
# A quoted name is matched too, so that nothing inside it is taken for an argument.
_QUOTED = rf"(?<!\w){_TEXT}"
_PIECES = "|".join([_QUOTED, *(re.escape(advice.python) for advice in _ADVICE), _ARGUMENT])


class _Sampler(NamedTuple):
    """A released sampler, with the defaults that it had."""

    model: str
    settings: dict[str, Any]
    schedule: dict[str, int]
    revisions: dict[str, str]  # its entries in the identity of a fit


_CLASSIC_SETTINGS = {
    "trees": 200,
    "sparse": False,
    "k": 2.0,
    "base": 0.95,
    "power": 2.0,
    "sigma_df": 3.0,
    "sigma_quantile": 0.9,
    "sigma_guess": None,
    "min_leaf": None,
    "sparse_a": 0.5,
    "sparse_b": 1.0,
    "cuts": 100,
    "grid": "auto",
}
_SAMPLERS = (
    _Sampler("classic", _CLASSIC_SETTINGS, _SCHEDULE | {"thin": 10}, {}),
    _Sampler("soft", {"trees": 40}, _SCHEDULE | {"thin": 2}, {}),
)


class EarlierFit(NamedTuple):
    """The fit that an earlier release made of some call."""

    options: dict[str, Any]
    job: Job
    stream: str
    is_other_model: bool  # whether it has classic trees, where the call now gives soft ones


def earlier_fits(call: FitCall) -> list[EarlierFit]:
    """List the fits that earlier releases made of a call, where they differ from today's."""
    fits = []
    for sampler in _SAMPLERS:
        is_other_model = sampler.model != call.model
        was_the_default = sampler.model == "classic" and call.leaves_model_open
        if is_other_model and not was_the_default:
            continue
        settings = {name: call.given.get(name, value) for name, value in sampler.settings.items()}
        schedule = {name: call.given.get(name, value) for name, value in sampler.schedule.items()}
        options = {"model": sampler.model, **settings, **schedule}
        job = identity.fit_job(call.runs, options, sampler.revisions)
        stream = identity.stream_of(call.runs, settings, schedule["seed"], sampler.revisions)
        if job != call.job:
            fits.append(EarlierFit(options, job, stream, is_other_model))
    return fits


def recognise_fit(fresh: "PosteriorStore", held: "PosteriorStore") -> EarlierFit | None:
    """Say whether `held` is an earlier release's fit of the call that has just made `fresh`."""
    if fresh.call is None or held.identity == fresh.identity:
        return None
    if differing_labels(held.location, held.labels(), fresh.labels()):
        return None
    recorded = {"model": "classic"} | held.header.fit
    for fit in earlier_fits(fresh.call):
        if any(recorded.get(name, ()) != value for name, value in fit.options.items()):
            continue
        if held.header.stream == fit.stream or (held.version == 1 and _has_runs_of(fresh, held)):
            return fit
    return None


def _has_runs_of(fresh: "PosteriorStore", held: "PosteriorStore") -> bool:
    """Format 1 has no digest of a fit's runs. Compare what it keeps, and its fit at those runs."""
    old, new = held.fitted(), fresh.fitted()
    rows = fresh.rows()
    if old is None or new is None or rows is None:
        return False
    has_same_names = _meaning(held) == _meaning(fresh)
    if not (has_same_names and np.array_equal(old.observed, new.observed)):
        return False
    if identity.marginal_digests(held.marginals()) != identity.marginal_digests(fresh.marginals()):
        return False

    n_rows = fresh.header.fit["rows"]
    kept = kept_rows(n_rows, rows.shape[1])
    watched = watched_rows(n_rows)
    points = rows[np.isin(kept, watched)]
    draws = held.draw_range(0, held.n_draws)
    total = sum(draws.model.predict(batch, points).sum(axis=0) for batch in draws.read())
    stored_mean = old.fitted_mean[np.isin(watched, kept)]
    tolerance = 1e-6 * np.ptp(old.fitted_mean)
    return bool(np.allclose(np.ravel(total) / held.n_draws, stored_mean, rtol=0, atol=tolerance))


def _meaning(store: "PosteriorStore") -> list[Any]:
    header = store.header
    inputs = [(each.name, each.levels) for each in header.inputs]
    return [inputs, header.response, header.link, header.outcomes]


def reuse_note(name: str, is_other_model: bool) -> Message:
    """Say that an earlier release's fit is used, and how to get today's instead."""
    if is_other_model:
        return worded(
            "{name} has the classic model's fit of these runs, which is used again. Soft trees are "
            'more accurate. To refit, pass {model="soft"} and {overwrite=True}.',
            name=name,
        )
    return worded(
        "{name} has an earlier release's fit of these runs, which is used again. To refit with "
        "this release, which may be more accurate, pass {overwrite=True}.",
        name=name,
    )


def comparison_note(held: "PosteriorStore") -> str:
    """Say so if a fit was recognised by only some of its responses."""
    n_rows = held.header.fit["rows"]
    n_compared = len(watched_rows(n_rows))
    if held.version > 1 or n_compared == n_rows:
        return ""
    return f" It keeps {n_compared:,} of its {n_rows:,} responses, so only those were compared."


def current_identity(store: "PosteriorStore", recorded: str) -> str:
    """Return today's name for a store's draws, given the one that it records."""
    if store.version > 1:
        return recorded
    return identity.posterior_identity(store.seal.facts["blocks"], store.header, store.marginals())


def format_1_identities(store: "PosteriorStore", result: Mapping[Any, Any]) -> Iterator[str]:
    """Yield what format 1 may have called a store's draws, for it hashed the warnings too.

    The attributes of a `result`, if there is one, have those as they were then.
    """
    header = store.header
    then: dict[str, Any] = {
        "correlations": header.correlations,
        "caveats": [each.text for each in header.caveats],
        "fit": {
            key: value for key, value in header.fit.items() if key not in _FACTS_SINCE_FORMAT_1
        },
    }
    then |= {key: json.loads(result[key]) for key in then if key in result}
    position = {name: number for number, name in enumerate(header.names)}
    then["correlations"] = [
        [position.get(field, field) for field in pair] for pair in then["correlations"]
    ]
    blocks = store.seal.facts["blocks"]
    marginals = store.marginals()
    # A result may end the list with a caveat of its own, about the laws.
    for caveats in (then["caveats"], then["caveats"][:-1], list[str]()):
        yield identity.draws_digest(blocks, header, then | {"caveats": caveats}, marginals)


def is_of_early_release(location: Location) -> bool:
    """Say whether one of the first two releases claimed a store."""
    claim = ledger.read_claim(location)
    return claim is not None and not claim.is_exhaustive


def as_early_releases_named(job: Job) -> Job:
    """Return the name that the first two releases gave to a result's job, and to others too."""
    return {key: value for key, value in job.items() if key not in _ENTRIES_SINCE_SECOND_RELEASE}


def differing_labels(location: Location, held: StoreLabels, given: StoreLabels) -> list[str]:
    """Name the kinds of label that a store has otherwise. An early one may lack some entries."""
    if is_of_early_release(location):
        return [kind for kind in given if not held[kind].items() <= given[kind].items()]
    return [kind for kind in given if held[kind] != given[kind]]


def unfinished_copies(location: Location, job: Job) -> list[Job]:
    """List the claim at a place, if an early release began this job there on draws now lost.

    It was stopped while it copied a fit from memory, so the store holds nothing to know it by.
    """
    claim = ledger.read_claim(location)
    if claim is None or claim.is_exhaustive or DRAWS not in claim.job:
        return []
    is_empty = not ledger.signed_tasks(location) and ledger.read_seal(location) is None
    is_same_request = claim.job | {DRAWS: job[DRAWS]} == as_early_releases_named(job)
    return [claim.job] if is_empty and is_same_request else []


def read_caveat(stored: Any) -> Caveat:
    """Read a stored warning. The second release kept no parts, and the first the words alone."""
    if isinstance(stored, str):
        stored = [_UNCODED, [], stored]
    if len(stored) > 3:
        return Caveat.from_json(stored)
    code, inputs, text = stored
    return Caveat(code, tuple(inputs), with_remedies(text))


def with_remedies(text: str) -> Message:
    """Return the same words, with the remedies in them as parts."""
    parts: list[Part] = []
    end = 0
    for piece in re.finditer(_PIECES, text):
        parts.append(text[end : piece.start()])
        parts.append(_as_part(piece))
        end = piece.end()
    return Message(*parts, text[end:])


def in_pythons_words(code: str, text: str) -> str:
    """Return a warning's words as they are shown: format 1 gave each argument's flag after it.

    A header keeps the flags, since format 1 hashed them into the posterior's identity.
    """
    if code != _UNCODED:
        return text
    flagless = re.sub(r" \(--[a-z]+\)", "", text)
    return with_remedies(flagless.replace("use --ignore", f"use {Argument('ignore').python}"))


def _as_part(piece: re.Match[str]) -> Part:
    for advice in _ADVICE:
        if piece[0] == advice.python:
            return advice
    if piece["name"] is None:
        return piece[0]
    if piece["value"] is None:
        return Argument(piece["name"])
    try:
        value = _as_data(ast.parse(piece["value"], mode="eval").body)
    except (SyntaxError, ValueError):
        return piece[0]
    return Argument(piece["name"], value, source=piece["value"])


def _as_data(node: Any) -> Any:
    """Evaluate a literal, in which a call of scipy.stats becomes what a file of laws has."""
    if isinstance(node, ast.Dict):
        return dict(zip(map(_as_data, node.keys), map(_as_data, node.values), strict=True))
    if isinstance(node, ast.Call):
        family = ast.unparse(node.func).rpartition(".")[2]
        parameters = {keyword.arg: _as_data(keyword.value) for keyword in node.keywords}
        return {"distribution": family} | parameters
    return ast.literal_eval(node)
