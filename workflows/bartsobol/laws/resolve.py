"""Give every input a law: the one that the user named, or else the posterior's default.

`parse_inputs` reads the arguments, before any posterior is at hand. `named_by` lets them name a
posterior's inputs, and `resolve_laws` makes the laws.
"""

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
from bartsobol.laws.blocks import UNASKED, Block, joint_law, marginal_laws, of_copula, of_rows
from bartsobol.laws.correlation import correlated_blocks
from bartsobol.laws.files import read_laws
from bartsobol.laws.foreign import dimension_of
from bartsobol.laws.recorded import recorded_correlation, recorded_inputs, recorded_together
from bartsobol.laws.salib import is_problem, problem_groups, problem_laws
from bartsobol.laws.single import EMPIRICAL, FORMS, Described, is_opaque, make_law
from bartsobol.laws.together import label_of, sampled_blocks
from bartsobol_engine.blocks.copula import Copula
from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.laws import JointLaw, Law, Rows
from bartsobol_engine.messages import Message, Part, python_only, worded
from bartsobol_storage.access.addresses import Options
from bartsobol_storage.inputs.header import (
    Caveat,
    Header,
    Input,
    Marginal,
    clean_name,
    numbered_names,
)
from bartsobol_storage.stores.location import Location, locate
from bartsobol_storage.stores.result import ResultStore, held_attributes
from bartsobol_storage.tables.frames import is_columnar


class GivenLaws(NamedTuple):
    """The `inputs` argument in one form: laws by name, and a form for all the rest."""

    named: dict[str, Any]
    others: str | None = None
    groups: dict[str, list[str]] | None = None
    is_ordered: bool = False  # whether it lists every input, in the order of the columns
    together: Any = None
    correlation: Any = None
    caveats: Sequence[Caveat] = ()  # about the file that they came from


class InputLaws(NamedTuple):
    """The laws of all inputs. A block of them is one entry of `joint` and of `records`."""

    joint: JointLaw
    records: dict[str, dict[str, Any]]
    assumed: frozenset[str]  # the inputs that were given none
    as_in_runs: frozenset[str]  # those that take their training values
    blocks: Sequence[Block]
    caveats: Sequence[Caveat] = ()  # about the laws as they were given

    def with_laws(self, laws: Sequence[Law]) -> JointLaw:
        """Return the joint law with another law for each input, and no indices for members."""
        blocks = [block.over(laws)._replace(why_whole=UNASKED) for block in self.blocks]
        return joint_law(laws, blocks)


class KeptRuns(Protocol):
    """What a posterior keeps of its runs, read only if a law needs it."""

    def marginals(self) -> list[Marginal] | None: ...

    def rows(self) -> np.ndarray | None: ...


def parse_inputs(
    inputs: Any,
    encoding: str | None = None,
    options: Options = None,
    *,
    together: Any = None,
    correlation: Any = None,
) -> GivenLaws:
    """Read `inputs` in any of its forms. `together` and `correlation` replace any that it holds."""
    caveats: list[Caveat] = []
    with collecting_caveats(caveats, is_quiet=True):
        given = _parse(inputs, encoding, options)
    if together is not None:
        given = given._replace(together=together)
    if correlation is not None:
        given = given._replace(correlation=correlation)
    return given._replace(caveats=caveats)


def _parse(inputs: Any, encoding: str | None, options: Options) -> GivenLaws:
    if inputs is None or (isinstance(inputs, str) and inputs == EMPIRICAL):
        return GivenLaws({}, inputs)
    if isinstance(inputs, str | os.PathLike) and os.fspath(inputs).rstrip("/").endswith(".zarr"):
        return _of_result(_stored_attributes(locate(inputs, options)))
    if isinstance(inputs, xr.Dataset) and "input_laws" in inputs.attrs:
        return _of_result(inputs.attrs)

    correlation = None
    if isinstance(inputs, str | os.PathLike | pd.DataFrame) or is_columnar(inputs):
        inputs, correlation = read_laws(inputs, encoding, options)
    if dimension_of(inputs):
        raise InputError(
            worded(
                "inputs is one distribution, and each input needs its own. Give a dict of its "
                "marginals by name, and any dependence as {correlation} or {together=}.",
                correlation=python_only("correlation="),
            )
        )
    if not isinstance(inputs, Mapping):
        raise InputError(worded("inputs must map each input's name to {forms}.", forms=FORMS))
    if is_problem(inputs):
        return GivenLaws(problem_laws(inputs), groups=problem_groups(inputs), is_ordered=True)
    named = {clean_name(name): form for name, form in inputs.items()}
    return GivenLaws(named, correlation=correlation)


def _stored_attributes(location: Location) -> dict[str, Any]:
    """Return a stored result's attributes, or say why it is missing, unfinished or damaged."""
    # `held_attributes` passes over every such fault.
    ResultStore(location).labels()
    return held_attributes(location)


def _of_result(attrs: Mapping[Any, Any]) -> GivenLaws:
    records = json.loads(attrs["input_laws"])
    return GivenLaws(
        recorded_inputs(records),
        is_ordered=True,
        together=recorded_together(records),
        correlation=recorded_correlation(records),
    )


def named_by(given: GivenLaws, header: Header) -> Header:
    """Return the header with the laws' names, in order, for inputs that have only numbers."""
    listed = list(given.named)
    if not (given.is_ordered and _goes_by_position(listed, header)):
        return header
    new_name = dict(zip(header.names, listed, strict=True))
    caveats = [_renamed(stored, new_name) for stored in header.caveats]
    if header.has_names is None and set(listed) == set(header.names):
        moved = [name for name in header.names if new_name[name] != name]
        caveats.append(caveat("names_by_position", moved, new=new_name[moved[0]]))
    inputs = [described._replace(name=new_name[described.name]) for described in header.inputs]
    return dataclasses.replace(
        header, inputs=tuple(inputs), caveats=tuple(caveats), aliases=new_name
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


def _renamed(stored: Caveat, new_name: Mapping[str, str]) -> Caveat:
    """Return a warning about the same inputs under their new names."""

    def requoted(name: re.Match[str]) -> str:
        return repr(new_name[name[1]]) if name[1] in new_name else name[0]

    def reworded(part: Part) -> Part:
        # An argument is for the fit, which knows the columns by their numbers.
        return re.sub(r"'(\w+)'", requoted, part) if isinstance(part, str) else part

    inputs = tuple(new_name.get(name, name) for name in stored.inputs)
    return Caveat(stored.code, inputs, Message(*map(reworded, Message(stored.text).parts)))


def resolve_laws(given: GivenLaws, header: Header, training: KeptRuns) -> InputLaws:
    """Return the law of every input, with any warnings about those that were given."""
    caveats = list(given.caveats)
    with collecting_caveats(caveats, is_quiet=True):
        return _resolve(given, header, training)._replace(caveats=caveats)


def _resolve(given: GivenLaws, header: Header, training: KeptRuns) -> InputLaws:
    names = header.names
    forms = _forms(given, header)
    matrices = correlated_blocks(given.correlation, header)
    under_copula = {member for members in matrices for member in members}

    # A block of rows decides the laws of its members.
    samples = sampled_blocks(given.together, header, training.rows, under_copula)
    blocks = [of_rows(sample, header) for sample in samples]
    from_rows = _laws_from_rows(blocks, forms, header)

    # Every other input has a law of its own, and a copula joins some of those.
    others = {number: form for number, form in enumerate(forms) if number not in from_rows}
    described = _single_laws(others, header, training)
    records = {number: single.record for number, single in described.items()}
    by_number = from_rows | {number: single.law for number, single in described.items()}
    laws = [by_number[number] for number in range(len(names))]
    for members, matrix in matrices.items():
        copula = Copula.over(laws, members, matrix)
        blocks.append(of_copula(label_of(members, header), copula, records, header))

    assumed = {names[number] for number, form in others.items() if form is None}
    as_in_runs = {names[number] for number in records if records[number]["law"] == EMPIRICAL}
    for sample in samples:
        if sample.is_training:
            as_in_runs.update(names[member] for member in sample.members)
    by_entry = _by_entry(names, records, blocks)
    joint = joint_law(laws, blocks)
    return InputLaws(joint, by_entry, frozenset(assumed), frozenset(as_in_runs), blocks)


def _forms(given: GivenLaws, header: Header) -> list[Any]:
    """Return each input's law as it was given, by its name or else by a pattern, or None."""
    position = header.positions
    names = header.names

    def are_same(key: tuple[int, ...], one: Any, other: Any) -> bool:
        target = header.inputs[key[0]]
        first, second = (
            form if isinstance(form, str) else make_law(target, form, None).record
            for form in (one, other)
        )
        return first == second and (isinstance(first, str) or not is_opaque(first))

    for name in given.named:
        if not matching(name, position, names):
            _refuse_slips_of_toml(name, names)
    entries = [([name], form) for name, form in given.named.items()]
    by_number = by_pattern(entries, position, names, "inputs", are_same)
    return [by_number.get((number,), given.others) for number in range(len(names))]


def _refuse_slips_of_toml(unknown: str, names: Sequence[str]) -> None:
    """Explain an unknown name, if it is what TOML makes of a common mistake."""
    fault = f"inputs names {unknown!r}, which is not an input. In TOML,"
    for name in names:
        if name.startswith(f"{unknown}."):
            raise InputError(f'{fault} quote a name with a dot: "{name}".')
    if unknown.startswith("correlation"):
        raise InputError(f"{fault} put lines such as wind.wave = 0.8 under [correlation].")


def _laws_from_rows(
    blocks: Sequence[Block], forms: Sequence[Any], header: Header
) -> dict[int, Law]:
    """Return the laws of the members of blocks of rows, and give notice of any given for them."""
    laws: dict[int, Law] = {}
    for block in blocks:
        assert isinstance(block.law, Rows)
        laws |= marginal_laws(block.law, header)
    unused = [number for number in laws if not isinstance(forms[number], str | None)]
    if unused:
        notice("unused_law", [header.inputs[number].name for number in unused])
    return laws


def _single_laws(
    forms: Mapping[int, Any], header: Header, training: KeptRuns
) -> dict[int, Described]:
    """Make a law from each form, by the number of its input."""
    _require_defaults([header.inputs[number] for number, form in forms.items() if form is None])
    needs_runs = any(isinstance(form, str) for form in forms.values())
    marginals = training.marginals() if needs_runs else None
    return {
        number: make_law(header.inputs[number], form, marginals[number] if marginals else None)
        for number, form in forms.items()
    }


def _require_defaults(inputs: Sequence[Input]) -> None:
    """Refuse inputs of which the posterior records too little for a default law."""
    unknown = [
        described.name
        for described in inputs
        if not (described.range or described.two_values or described.levels)
    ]
    if unknown:
        raise InputError(
            worded(
                "The posterior records no range for {names}. Give each a law with {inputs=}, or "
                "read the posterior with its training table as {data=}.",
                names=quoted(unknown),
            )
        )
    partial = [described.name for described in inputs if described.has_other_levels]
    if partial:
        raise InputError(
            worded(
                "The posterior does not list every level of {names}. Give {{level: weight}} with "
                "{inputs=}, or read it with its training table as {data=}.",
                names=quoted(partial),
            )
        )


def _by_entry(
    names: Sequence[str], records: Mapping[int, Any], blocks: Sequence[Block]
) -> dict[str, Any]:
    """Return the record of each entry of a result, with a block in its first member's place."""
    in_blocks = {member for block in blocks for member in block.law.members}
    entries = {
        number: (names[number], record)
        for number, record in records.items()
        if number not in in_blocks
    }
    for block in blocks:
        other_inputs = set(names) - set(block.record["members"])
        other_entries = {label for label, _ in entries.values()}
        if not block.label or block.label in other_inputs | other_entries:
            raise InputError(
                f"A block cannot be called {block.label!r}. Give it a name that nothing else has."
            )
        entries[block.law.members[0]] = block.label, block.record
    return dict(entries[number] for number in sorted(entries))


def entry_numbers(
    names: Any, argument: str, position: Mapping[str, int], known: Sequence[str], laws: InputLaws
) -> list[int]:
    """Return the numbers of some entries of a result, as `input_numbers` does for inputs.

    A block is named by its label, or by all of its members.
    """
    if not laws.blocks:
        return input_numbers(names, position, argument, known)
    # Labels are numbered after the inputs, and `entry_of` has the entry for any such number.
    entry_of = laws.joint.factor_of.tolist()
    position = dict(position)
    for block in laws.blocks:
        position[block.label] = len(entry_of)
        entry_of.append(entry_of[block.law.members[0]])
    named = input_numbers(names, position, argument, known)
    for block in laws.blocks:
        members = set(block.law.members)
        if 0 < len(members.intersection(named)) < len(members):
            raise InputError(
                f"{argument} names only some of {quoted(block.record['members'])}, which vary "
                f"together. Name their block, {block.label!r}."
            )
    return list(dict.fromkeys(entry_of[number] for number in named))
