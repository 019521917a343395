"""Conditional inputs: those that are blank exactly for some values of another."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from bartsobol_engine.checks.conditions import conditional_inputs
from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import worded
from bartsobol_storage.inputs.header import Column, Header, Input


def with_conditions(header: Header, columns: Sequence[Column]) -> Header:
    """Take columns whose only gaps are the blanks of conditional inputs."""
    inputs, values = list(header.inputs), [each.values.astype(float) for each in columns]
    for child, (parent, _) in conditional_inputs(values).items():
        is_blank = np.isnan(values[child])
        # A typical value keeps the input's range, and gives the trees no edge to chase.
        typical = np.sort(values[child][~is_blank])[np.count_nonzero(~is_blank) // 2]
        blank_at = np.unique(values[parent][is_blank]).tolist()
        inputs[child] = inputs[child]._replace(
            blank_by=inputs[parent].name,
            blank_at=tuple(None if np.isnan(each) else each for each in blank_at),
            blank_as=(float(typical),),
        )
    for each, own in zip(inputs, values, strict=True):
        if np.isnan(own).any() and not each.blank_by:
            raise InputError(
                f"once failed runs are left out, too few show when {each.name!r} is blank. "
                + worded("Add runs, or leave it out with {ignore=names}.", names=[each.name])
            )
    return dataclasses.replace(header, inputs=tuple(inputs))


def filled(target: Input, values: np.ndarray) -> np.ndarray:
    """Return an input's values as the trees see them."""
    return np.where(np.isnan(values), target.blank_as, values) if target.blank_as else values


def is_unused(target: Input, parent: np.ndarray) -> np.ndarray:
    """Say in which rows an input should be blank, given the values of the one that decides."""
    listed = [each for each in target.blank_at if each is not None]
    return np.asarray(np.isin(parent, listed) | (np.isnan(parent) & (None in target.blank_at)))


def conditional_pairs(header: Header) -> list[tuple[int, int]]:
    parents = {at: each.blank_by for at, each in enumerate(header.inputs) if each.blank_by}
    position = header.positions if parents else {}
    return [(at, position[name]) for at, name in parents.items()]
