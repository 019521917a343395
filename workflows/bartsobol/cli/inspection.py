"""What `info` says of a store."""

import json
from typing import Any

from rich.console import Console
from rich.table import Table

from bartsobol.cli.terminal import plain
from bartsobol.placing.verification import find_damage
from bartsobol.results.opening import open_location, open_study
from bartsobol_engine.errors import StoreError, byte_size, quoted
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.location import Location
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.stores.schema import (
    DIMENSIONS,
    NESTED_POSTERIOR,
    POSTERIOR,
    RESULT,
    SINGLE_RESULT,
)


def describe_store(location: Location, verify: bool) -> dict[str, Any]:
    """Return the facts about a store, in the order in which they are printed.

    To `verify` is to read every object. Otherwise only those that are missing count as damage.
    """
    claim = ledger.read_claim(location)
    if claim is None and not ledger.is_started(location):
        state = "is not a bartsobol store" if location.names() else "does not exist"
        raise StoreError(f"{location.name} {state}. `bartsobol convert` makes one from a fit.")
    kind = claim.kind if claim else RESULT.name
    version = claim.format_version if claim else SINGLE_RESULT.version
    facts: dict[str, Any] = {"store": location.name, "kind": kind, "format_version": version}
    seal = ledger.read_seal(location)
    if seal is None:
        facts |= _unfinished(location, claim)
    else:
        facts |= _sealed(location, seal, verify)
        if not facts["damaged"]:
            facts |= _contents(location, kind)
    nested = location.child(NESTED_POSTERIOR)
    if kind == RESULT.name and ledger.is_started(nested):
        facts["posterior"] = describe_store(nested, verify)
    return facts


def require_whole(facts: dict[str, Any], verify: bool) -> None:
    """Refuse a store that is described as damaged or, if it was to be verified, as unfinished."""
    if verify and facts["state"] == "unfinished":
        raise StoreError(f"{facts['store']} is unfinished. Run the command that started it again.")
    if facts["state"] == "damaged":
        writer = "fit or conversion" if facts["kind"] == POSTERIOR.name else "command"
        raise StoreError(
            f"{facts['store']} is damaged: {quoted(facts['damaged'], 3)} missing or altered. "
            f"Run the {writer} that wrote it again, which repairs it."
        )
    if "posterior" in facts:
        require_whole(facts["posterior"], verify=False)


def print_description(facts: dict[str, Any], as_json: bool) -> None:
    """Print what `describe_store` returned."""
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for key in facts:
        text = _spell(key, facts)
        if text:
            heading = "size" if key == "bytes" else key.replace("_", " ")
            table.add_row(heading, plain(text))
    Console().print(table)


def _unfinished(location: Location, claim: ledger.Claim | None) -> dict[str, Any]:
    n_done = len(ledger.signed_tasks(location))
    # An earlier release counted the tasks of one output, however many there were.
    n_tasks = claim.n_tasks if claim and claim.n_tasks >= n_done else 0
    return {"state": "unfinished", "tasks_done": n_done, "tasks": n_tasks}


def _sealed(location: Location, seal: ledger.Receipt, verify: bool) -> dict[str, Any]:
    damaged = find_damage(location, seal) if verify else ledger.missing_keys(location, seal)
    state = "verified" if verify else "finished"
    if damaged:
        state = "damaged"
    return {"state": state, "bytes": seal.size, "objects": len(seal.objects), "damaged": damaged}


def _contents(location: Location, kind: str) -> dict[str, Any]:
    if kind == POSTERIOR.name:
        return _posterior(location)
    return _result(location) if kind == RESULT.name else _study(location)


def _posterior(location: Location) -> dict[str, Any]:
    store = PosteriorStore(location)
    header = store.header
    return {
        "source": store.source,
        "sampler": header.sampler,
        "trees": header.model,
        "response": header.response,
        "outputs": header.n_outputs if header.outputs else None,
        "link": header.link,
        "draws": store.n_draws,
        "chains": int(store.chains().max()) + 1,
        "explained": header.fit.get("explained"),
        "nodes_per_draw": round(store.n_nodes / store.n_draws),
        "inputs": header.names,
        "categorical": [described.name for described in header.inputs if described.levels],
    }


def _result(location: Location) -> dict[str, Any]:
    result = open_location(location)
    origin = {key: result.attrs[key] for key in ("source", "sampler", "response", "link")}
    return origin | {
        "draws": result.sizes["draw"],
        "chains": int(result["chain"].max()) + 1,
        "inputs": result["variable"].to_numpy().tolist(),
        "outputs": result.sizes.get("output"),
        "listed_sets": result.sizes["variable_set"],
    }


def _study(location: Location) -> dict[str, Any]:
    study = open_study(location)
    # The first five dimensions make up a scenario.
    scenarios = {name: study[name].to_numpy().tolist() for name in list(DIMENSIONS)[:5]}
    return scenarios | {"replicates": study.sizes["replicate"]}


def _progress(n_done: int, n_tasks: int) -> str:
    """Return a clause on the tasks that are done, or nothing. `n_tasks` is 0 if it is unknown."""
    if n_tasks:
        return f"{n_done:,} of {n_tasks:,} tasks done; "
    if not n_done:
        return ""
    noun = "tasks" if n_done > 1 else "task"
    return f"{n_done:,} {noun} done, of a number not yet known; "


def _spell(key: str, facts: dict[str, Any]) -> str:
    """Return a fact as it is printed, or nothing if it is not."""
    value = facts[key]
    if key == "state" and value == "unfinished":
        progress = _progress(facts["tasks_done"], facts["tasks"])
        return f"unfinished: {progress}run the same command again"
    if key == "bytes":
        return f"{byte_size(value)} in {facts['objects']:,} objects"
    if key == "posterior":
        size = f", {_spell('bytes', value)}" if "bytes" in value else ""
        return f"kept inside, {_spell('state', value)}{size}"
    if key in ("tasks", "tasks_done", "objects") or not value:
        return ""
    if isinstance(value, list):
        return f"{len(value):,}: {quoted(value)}"
    return f"{value:,}" if isinstance(value, int) else str(value)
