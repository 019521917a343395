"""What makes two jobs, or two posteriors, the same. None of it may change between releases.

Warnings, diagnostics and the package's version are no part of an identity. Nor are *labels*: what a
store holds beside its numbers, such as units. Those are compared with what a finished store has.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bartsobol_engine.mixing import Loadings
from bartsobol_storage.inputs.header import Header, Marginal

# The entry of a job that names a posterior.
DRAWS = "the draws"

_FORMAT_1_OPTIONS = (
    "trees sparse k base power sigma_df sigma_quantile sigma_guess min_leaf sparse_a sparse_b",
    "draws burn thin chains seed cuts grid",
)
_LATER_FACTS = ("model", "why_classic", "explained_in_training", "is_binary")
_MEANING = ("inputs", "sampler", "response", "link", "columns", "outcomes")

# Each kind of label, by the name that messages give it, with its entries.
StoreLabels = dict[str, dict[str, Any]]


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def digest_of(value: Any) -> str:
    """Return the digest of anything that JSON can hold."""
    return digest(json.dumps(value, sort_keys=True).encode())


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
    digests = {name: digest_of(x) for name, x in outputs.items() if name != "explained"}
    return {"the outputs' coordinates": digests}


def differing_labels(held: StoreLabels, given: StoreLabels, may_lack: bool) -> list[str]:
    """Name the kinds of the `given` labels that a store has otherwise.

    If it `may_lack` entries, only those that it has must agree.
    """
    return [
        kind
        for kind, entries in given.items()
        if not (held[kind].items() <= entries.items() if may_lack else held[kind] == entries)
    ]


def options_identity(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> str:
    """Identify a sampler's options. One that format 1 lacked counts only if it is not a default."""
    rest = dict(options)
    first = [[rest.pop(name, None) for name in names.split()] for names in _FORMAT_1_OPTIONS]
    later = {name: value for name, value in rest.items() if value != defaults.get(name)}
    return digest_of([*first, later] if later else first)


def posterior_identity(
    blocks: Any,
    header: Header,
    marginals: Sequence[Marginal] | None,
    loadings: Loadings | None = None,
) -> str:
    """Identify draws by their stored blocks, and by what gives those a meaning."""
    more = loadings and {
        "outputs": [header.outputs["output"], [digest(x.tobytes()) for x in loadings]]
    }
    return _identity(blocks, header, more or {}, marginals)


def format_1_identities(
    blocks: Any, header: Header, marginals: Sequence[Marginal] | None, result: Mapping[Any, Any]
) -> Iterator[str]:
    """Yield what format 1 may have called a posterior, for it hashed the warnings too.

    The attributes of a result, if there is one, have them as they were then.
    """
    then: dict[str, Any] = {
        "correlations": header.correlations,
        "caveats": [each.text for each in header.caveats],
        "fit": {key: value for key, value in header.fit.items() if key not in _LATER_FACTS},
    }
    then |= {key: json.loads(result[key]) for key in then if key in result}
    number = {name: at for at, name in enumerate(header.names)}
    then["correlations"] = [[number.get(each, each) for each in x] for x in then["correlations"]]
    # A result may end the list with a caveat of its own, about the laws.
    for caveats in (then["caveats"], then["caveats"][:-1], list[str]()):
        yield _identity(blocks, header, then | {"caveats": caveats}, marginals)


def _identity(
    blocks: Any, header: Header, more: dict[str, Any], marginals: Sequence[Marginal] | None
) -> str:
    fields = header.to_json()
    training = [digest(values.tobytes() + counts.tobytes()) for values, counts in marginals or []]
    return digest_of([blocks, {key: fields[key] for key in _MEANING} | more, training])
