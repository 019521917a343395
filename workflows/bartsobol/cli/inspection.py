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
    claim = ledger.read_claim(location)
    if claim is None and not ledger.is_started(location):
        state = "is not a bartsobol store" if location.names() else "does not exist"
        raise StoreError(f"{location.name} {state}. `bartsobol convert` makes one from a fit.")
    kind = claim.kind if claim else RESULT.name
    facts: dict[str, Any] = {"store": location.name, "kind": kind}
    facts["format_version"] = claim.format_version if claim else SINGLE_RESULT.version
    seal = ledger.read_seal(location)
    if seal is None:
        done = len(ledger.signed_tasks(location))
        # An earlier release counted the tasks of one output, however many there were.
        total = claim.n_tasks if claim and claim.n_tasks >= done else 0
        facts |= {"state": "unfinished", "tasks_done": done, "tasks": total}
    else:
        damaged = find_damage(location, seal) if verify else ledger.missing_keys(location, seal)
        facts["state"] = "damaged" if damaged else "verified" if verify else "finished"
        facts |= {"bytes": seal.size, "objects": len(seal.objects), "damaged": damaged}
        if not damaged:
            facts |= {POSTERIOR.name: _posterior, RESULT.name: _result}.get(kind, _study)(location)
    nested = location.child(NESTED_POSTERIOR)
    if kind == RESULT.name and ledger.is_started(nested):
        facts["posterior"] = describe_store(nested, verify)
    return facts


def require_whole(facts: dict[str, Any], verify: bool) -> None:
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
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for key in facts:
        if text := _spell(key, facts):
            table.add_row({"bytes": "size"}.get(key, key.replace("_", " ")), plain(text))
    Console().print(table)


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
        "categorical": [each.name for each in header.inputs if each.levels],
    }


def _result(location: Location) -> dict[str, Any]:
    result = open_location(location)
    return {key: result.attrs[key] for key in ("source", "sampler", "response", "link")} | {
        "draws": result.sizes["draw"],
        "chains": int(result["chain"].max()) + 1,
        "inputs": result["variable"].to_numpy().tolist(),
        "outputs": result.sizes.get("output"),
        "listed_sets": result.sizes["variable_set"],
    }


def _study(location: Location) -> dict[str, Any]:
    study = open_study(location)
    scenarios = {name: study[name].to_numpy().tolist() for name in list(DIMENSIONS)[:5]}
    return scenarios | {"replicates": study.sizes["replicate"]}


def _progress(done: int, total: int) -> str:
    if total:
        return f"{done:,} of {total:,} tasks done; "
    return f"{done:,} task{'s' * (done > 1)} done, of a number not yet known; " if done else ""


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
