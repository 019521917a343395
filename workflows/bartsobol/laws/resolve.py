"""Give every input a law: the one that the user named, or else the posterior's default."""

import dataclasses
import json
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.arguments import by_pattern, input_numbers, matching
from bartsobol.caveats.collecting import collecting_caveats
from bartsobol.caveats.wording import caveat
from bartsobol.laws.blocks import (
    UNASKED,
    Block,
    by_input,
    joint_law,
    of_copula,
    of_rows,
    own_laws,
    recorded_dependence,
)
from bartsobol.laws.correlation import correlated_blocks
from bartsobol.laws.files import families, read_laws
from bartsobol.laws.foreign import dimension_of
from bartsobol.laws.salib import is_problem, problem_groups, problem_laws
from bartsobol.laws.single import EMPIRICAL, FORMS, is_opaque, make_law
from bartsobol.laws.together import label_of, sampled_blocks
from bartsobol.results.opening import open_location
from bartsobol_engine.blocks.copula import Copula
from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.laws import JointLaw, Law, Rows
from bartsobol_engine.messages import Message
from bartsobol_storage.access.addresses import Options
from bartsobol_storage.inputs.header import (
    Caveat,
    Header,
    Input,
    Marginal,
    clean_name,
    numbered_names,
)
from bartsobol_storage.stores.location import locate
from bartsobol_storage.tables.frames import is_columnar


class InputLaws(NamedTuple):
    """The laws of all inputs. A block of them is one entry of `joint` and of `records`."""

    joint: JointLaw
    records: dict[str, dict[str, Any]]
    assumed: frozenset[str]  # the inputs that were given none
    as_in_runs: frozenset[str]  # those that take their training values
    blocks: Sequence[Block]
    caveats: Sequence[Caveat] = ()  # about the laws as they were given

    def with_laws(self, laws: Sequence[Law]) -> JointLaw:
        """Change the laws of single inputs, and leave the members of blocks untold."""
        return joint_law(laws, [x.over(laws)._replace(why_whole=UNASKED) for x in self.blocks])


class GivenLaws(NamedTuple):
    """The `inputs` argument in one form: laws by name, and a form for all the rest."""

    named: dict[str, Any]
    others: str | None = None
    groups: dict[str, list[str]] | None = None
    is_ordered: bool = False  # whether it lists every input, in the order of the columns
    together: Any = None
    correlation: Any = None
    caveats: Sequence[Caveat] = ()  # about the file that they came from


def parse_inputs(
    inputs: Any, encoding: str | None = None, options: Options = None, **dependence: Any
) -> GivenLaws:
    """`together` and `correlation` replace any that `inputs` holds."""
    given = {name: value for name, value in dependence.items() if value is not None}
    caveats: list[Caveat] = []
    with collecting_caveats(caveats, is_quiet=True):
        return _parse(inputs, encoding, options)._replace(caveats=caveats, **given)


def _parse(inputs: Any, encoding: str | None, options: Options) -> GivenLaws:
    correlation = None
    if inputs is None or (isinstance(inputs, str) and inputs == EMPIRICAL):
        return GivenLaws({}, inputs)
    if isinstance(inputs, str | os.PathLike) and os.fspath(inputs).rstrip("/").endswith(".zarr"):
        inputs = open_location(locate(inputs, options))
    if isinstance(inputs, xr.Dataset) and "input_laws" in inputs.attrs:
        records = json.loads(inputs.attrs["input_laws"])
        laws = {name: x and _recorded_law(name, x) for name, x in by_input(records).items()}
        return GivenLaws(laws, is_ordered=True, **recorded_dependence(records))
    if isinstance(inputs, str | os.PathLike | pd.DataFrame) or is_columnar(inputs):
        inputs, correlation = read_laws(inputs, encoding, options)
    if dimension_of(inputs):
        raise InputError(
            "inputs is one distribution, and each input needs its own. Give a dict of its "
            "marginals by name, and any dependence as correlation= or together=."
        )
    if not isinstance(inputs, Mapping):
        raise InputError(Message("inputs must map each input's name to ", FORMS, "."))
    if is_problem(inputs):
        return GivenLaws(problem_laws(inputs), None, problem_groups(inputs), is_ordered=True)
    return GivenLaws(
        {clean_name(name): law for name, law in inputs.items()}, correlation=correlation
    )


def named_by(given: GivenLaws, header: Header) -> Header:
    """Give a problem's names, in order, to inputs that have only numbers."""
    names, new = header.names, list(given.named)
    if not (given.is_ordered and _goes_by_position(new, header)):
        return header
    renamed = dict(zip(names, new, strict=True))
    is_doubtful = header.has_names is None and set(new) == set(names)
    moved = [name for name in names if renamed[name] != name]
    doubts = [caveat("names_by_position", moved, new=renamed[moved[0]])] * is_doubtful

    def reworded(old: Caveat) -> Caveat:
        # A list of columns is an argument of the fit, which knows them by their numbers.
        text = re.sub(
            r"\[.*?\]|'(\w+)'", lambda x: repr(renamed[x[1]]) if x[1] in renamed else x[0], old.text
        )
        return Caveat(old.code, tuple(renamed.get(each, each) for each in old.inputs), text)

    return dataclasses.replace(
        header,
        inputs=tuple(each._replace(name=renamed[each.name]) for each in header.inputs),
        caveats=(*map(reworded, header.caveats), *doubts),
        aliases=renamed,
    )


def _goes_by_position(listed: list[str], header: Header) -> bool:
    """Say whether names that list every input in order are to replace the inputs' own."""
    names = header.names
    are_numbered = all(re.fullmatch(r"[xXV]?\d+", name) for name in names)
    if len(listed) != len(names) or listed == names or not are_numbered:
        return False
    if set(listed) != set(names):
        return True
    # The same names in another order. Columns that the user called so are matched by name.
    if header.has_names is None:
        return names == numbered_names(len(names))
    return not header.has_names


class KeptRuns(Protocol):
    """What a posterior keeps of its runs, read only if a law needs it."""

    def marginals(self) -> list[Marginal] | None: ...

    def rows(self) -> np.ndarray | None: ...


def resolve_laws(given: GivenLaws, header: Header, training: KeptRuns) -> InputLaws:
    """Return the law of every input, with any warnings about those that were given."""
    caveats = list(given.caveats)
    with collecting_caveats(caveats, is_quiet=True):
        return _resolve(given, header, training)._replace(caveats=caveats)


def _resolve(given: GivenLaws, header: Header, training: KeptRuns) -> InputLaws:
    forms, names = _forms(given, header), header.names
    matrices = correlated_blocks(given.correlation, header)
    taken = {at for members in matrices for at in members}
    blocks = [
        of_rows(*each, header)
        for each in sampled_blocks(given.together, header, training.rows, taken)
    ]
    by_number = {
        at: law
        for x in blocks
        if isinstance(x.law, Rows)
        for at, law in own_laws(x.law, header).items()
    }
    if unused := [names[at] for at in by_number if not isinstance(forms[at], str | None)]:
        notice("unused_law", unused)
    alone = [at for at in range(len(names)) if at not in by_number]
    _require_defaults([header.inputs[at] for at in alone if forms[at] is None])
    marginals = training.marginals() if any(isinstance(forms[at], str) for at in alone) else None
    own: dict[int, dict[str, Any]] = {}
    for at in alone:
        by_number[at], own[at] = make_law(
            header.inputs[at], forms[at], marginals[at] if marginals else None
        )
    laws = [by_number[at] for at in range(len(names))]
    for members, matrix in matrices.items():
        blocks.append(
            of_copula(label_of(members, header), Copula.over(laws, members, matrix), own, header)
        )
    as_in_runs = [names[at] for at in alone if own[at]["law"] == EMPIRICAL]
    as_in_runs += [name for x in blocks if x.record.get("training") for name in x.record["members"]]
    assumed = frozenset(names[at] for at in alone if forms[at] is None)
    records = _by_entry(names, own, blocks)
    return InputLaws(joint_law(laws, blocks), records, assumed, frozenset(as_in_runs), blocks)


def entry_numbers(
    names: Any, argument: str, position: Mapping[str, int], known: Sequence[str], laws: InputLaws
) -> list[int]:
    """Find entries of a result. A block is named by its label, or by all of its members."""
    if not laws.blocks:
        return input_numbers(names, position, argument, known)
    factor_of = laws.joint.factor_of.tolist()
    labels = {each.label: len(factor_of) + at for at, each in enumerate(laws.blocks)}
    named = input_numbers(names, {**position, **labels}, argument, known)
    for each in laws.blocks:
        members = each.law.members
        factor_of.append(factor_of[members[0]])
        if 0 < len(set(members).intersection(named)) < len(members):
            raise InputError(
                f"{argument} names only some of {quoted(each.record['members'])}, which vary "
                f"together. Name their block, {each.label!r}."
            )
    return list(dict.fromkeys(factor_of[at] for at in named))


def _by_entry(
    names: Sequence[str], own: Mapping[int, Any], blocks: Sequence[Block]
) -> dict[str, Any]:
    members = {at for each in blocks for at in each.law.members}
    entries = {at: (names[at], record) for at, record in own.items() if at not in members}
    for each in blocks:
        taken = {"", *names} - {*each.record["members"]} | {name for name, _ in entries.values()}
        if each.label in taken:
            raise InputError(
                f"A block cannot be called {each.label!r}. Give it a name that nothing else has."
            )
        entries[each.law.members[0]] = each.label, each.record
    return dict(entries[at] for at in sorted(entries))


def _forms(given: GivenLaws, header: Header) -> list[Any]:
    """Return each input's law as it was given, by its name or else by a pattern."""
    position, names = header.positions, header.names

    def are_same(key: tuple[int, ...], *forms: Any) -> bool:
        target = header.inputs[key[0]]
        first, second = (
            x if isinstance(x, str) else make_law(target, x, None).record for x in forms
        )
        return first == second and (isinstance(first, str) or not is_opaque(first))

    for name in given.named:
        if not matching(name, position, names):
            _refuse_slips_of_toml(name, names)
    entries = [([name], form) for name, form in given.named.items()]
    by_number = by_pattern(entries, position, names, "inputs", are_same)
    return [by_number.get((at,), given.others) for at in range(len(names))]


def _refuse_slips_of_toml(unknown: str, names: Sequence[str]) -> None:
    fault = f"inputs names {unknown!r}, which is not an input. In TOML,"
    if dotted := [each for each in names if each.startswith(f"{unknown}.")]:
        raise InputError(f'{fault} quote a name with a dot: "{dotted[0]}".')
    if unknown.startswith("correlation"):
        raise InputError(f"{fault} put lines such as wind.wave = 0.8 under [correlation].")


def _recorded_law(name: str, record: dict[str, Any]) -> Any:
    """Turn what a result records back into a law."""
    if "low" in record:
        return record["low"], record["high"]
    if "family" in record:
        return families()[record["family"]](*record["arguments"], **record["keywords"])
    if is_opaque(record):
        raise InputError(f"A result cannot restore the law of {name!r}. Pass the laws themselves.")
    return record.get("weights", EMPIRICAL)


def _require_defaults(inputs: list[Input]) -> None:
    unknown = [each.name for each in inputs if not (each.range or each.two_values or each.levels)]
    if unknown:
        raise InputError(
            f"The posterior records no range for {quoted(unknown)}. Give each a law with inputs=, "
            "or read the posterior with its training table as data=."
        )
    partial = [each.name for each in inputs if each.has_other_levels]
    if partial:
        raise InputError(
            f"The posterior does not list every level of {quoted(partial)}. Give {{level: weight}} "
            "with inputs=, or read it with its training table as data=."
        )
