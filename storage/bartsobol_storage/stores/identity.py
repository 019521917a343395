"""What makes two jobs, or two posteriors, the same. None of it may change between releases.

Warnings, diagnostics and the package's version are no part of an identity. Nor are *labels*: what a
store holds beside its numbers, such as units. Those are compared with what a finished store has.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bartsobol_engine.mixing import Loadings
from bartsobol_storage.inputs.header import Header, Marginal
from bartsobol_storage.inputs.runs import Runs

# What defines a job: a digest or a value, by the name that messages give it.
Job = dict[str, str]
# Each kind of label, by the name that messages give it, with its entries.
StoreLabels = dict[str, dict[str, Any]]

# Entries of a result's job.
DRAWS = "the draws"
INPUT_ORDER = "the order of the inputs"
DISTRIBUTIONS = "the distributions"

# These always count, in this order. Any other option counts only if it is not a default.
_FIRST_OPTIONS = (
    "trees sparse k base power sigma_df sigma_quantile sigma_guess min_leaf sparse_a sparse_b",
    "draws burn thin chains seed cuts grid",
)
_MEANING = ("inputs", "sampler", "response", "link", "columns", "outcomes")


class FitCall(NamedTuple):
    """A call of `fit`, apart from the defaults and the samplers of any one release."""

    runs: str  # their identity
    given: dict[str, Any]  # the sampler's options that the call names
    leaves_model_open: bool  # whether it names no model, for a response that any release could fit
    model: str  # as this release takes it
    job: Job  # likewise


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def digest_of(value: Any) -> str:
    """Return the digest of anything that JSON can hold."""
    return digest(json.dumps(value, sort_keys=True).encode())


def runs_identity(runs: Runs) -> str:
    """Identify a table of runs by its values, and by what gives those a meaning."""
    header = runs.header.to_json()
    meaning = [header[key] for key in ("inputs", "response", "outcomes")]
    # Probit is the default for a binary response, and so does not count.
    if header["outcomes"] and header["link"] != "probit":
        meaning.append(header["link"])
    if header["outputs"]:
        meaning.append(header["outputs"])
    arrays = [runs.y, *(column.values for column in runs.columns)]
    return digest_of([meaning, [digest(array.tobytes()) for array in arrays]])


def options_identity(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> str:
    """Identify a sampler's options, so that adding one with a default changes no identity."""
    rest = dict(options)
    first = [[rest.pop(name, None) for name in names.split()] for names in _FIRST_OPTIONS]
    later = {name: value for name, value in rest.items() if value != defaults.get(name)}
    return digest_of([*first, later] if later else first)


def options_job(options: Mapping[str, Any]) -> Job:
    return {"the sampler's options": options_identity(options, {"model": "classic"})}


def fit_job(runs: str, options: Mapping[str, Any], revisions: Job) -> Job:
    """Identify a fit. `revisions` has an entry for each part that is past its first revision."""
    return {"the runs": runs} | options_job(options) | revisions


def stream_of(runs: str, settings: Mapping[str, Any], seed: int, revisions: Job) -> str:
    """Identify the states that a fit's chains pass through, whichever of them it keeps."""
    fixed = [runs, list(settings.values()), seed]
    return digest_of([*fixed, revisions] if revisions else fixed)


def posterior_identity(
    blocks: Any,
    header: Header,
    marginals: Sequence[Marginal] | None,
    loadings: Loadings | None = None,
) -> str:
    """Identify draws by their stored blocks, and by what gives those a meaning."""
    more = {}
    if loadings:
        digests = [digest(array.tobytes()) for array in loadings]
        more["outputs"] = [header.outputs["output"], digests]
    return draws_digest(blocks, header, more, marginals)


def draws_digest(
    blocks: Any, header: Header, more: dict[str, Any], marginals: Sequence[Marginal] | None
) -> str:
    """Return the digest of blocks, the meaning in their header, `more` fields and the marginals."""
    fields = header.to_json()
    meaning = {key: fields[key] for key in _MEANING}
    return digest_of([blocks, meaning | more, marginal_digests(marginals)])


def marginal_digests(marginals: Sequence[Marginal] | None) -> list[str]:
    return [digest(values.tobytes() + counts.tobytes()) for values, counts in marginals or []]


def table_labels(
    units: Mapping[str, str], aliases: Mapping[str, str], has_names: bool | None
) -> StoreLabels:
    """Return the labels that a table of runs gives to a posterior."""
    known = {} if has_names is None else {"has_names": has_names}
    return {"the units": dict(units), "the names of the columns": {**aliases, **known}}


def dummy_labels(header: Header) -> StoreLabels:
    """Return where a table has its dummy columns, which decides how an array of points is read."""
    return {"the order of the columns": {"columns": tuple(header.columns)}}


def output_labels(outputs: Mapping[str, Any]) -> StoreLabels:
    """Return the coordinates along several outputs, but for the quality of the fit."""
    digests = {name: digest_of(values) for name, values in outputs.items() if name != "explained"}
    return {"the outputs' coordinates": digests}
