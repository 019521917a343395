"""Labelled arrays as runs: which dimension counts the runs, and which variables are inputs."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
import xarray as xr

from bartsobol_engine.errors import InputError, quoted
from bartsobol_storage.access.files import naming
from bartsobol_storage.inputs.header import numbered_names
from bartsobol_storage.tables.array_files import BY_LENGTH
from bartsobol_storage.tables.flattening import UNNAMED, flatten, texts_along, variables_along
from bartsobol_storage.tables.row_labels import labels_rows
from bartsobol_storage.tables.table import Table

_FEW_RUNS = 10
_OF_RUNS = re.compile(r"run(?!off)|member|^ens|reali[sz]ation|sample|^sim|^case|^number$", re.I)
_OF_SPACE_OR_TIME = re.compile(
    r"time|date|year|month|day|hour|step|^n?(lat|lon)|_(lat|lon)|^p?lev|depth|height|^alt"
    r"|cell|grid|^ncol$|bnd|bound|^[txyz]$",
    re.I,
)


class Partner(NamedTuple):
    """What the other of x and y shows of the runs: what it may call them, and how many it has."""

    names: Collection[str] = ()
    counts: Collection[int] = ()


_ALONE = Partner()


class Ensemble(NamedTuple):
    """Labelled arrays, some of which have a value, a curve or a field for each run."""

    dataset: xr.Dataset
    name: str
    is_array: bool = False  # whether it was one DataArray, whose coordinates are only labels

    @classmethod
    def of(cls, source: xr.Dataset | xr.DataArray, name: str) -> "Ensemble":
        if isinstance(source, xr.Dataset):
            return cls(source, name)
        has_name = source.name is not None and source.name not in source.dims
        variable = str(source.name) if has_name else UNNAMED
        dataset = source.drop_vars(variable, errors="ignore").to_dataset(name=variable)
        return cls(dataset, name, is_array=True)

    @property
    def partner(self) -> Partner:
        names = [*self.dataset.variables, *self.dataset.dims]
        return Partner(list(map(str, names)), list(self.dataset.sizes.values()))

    def matching(self, patterns: Sequence[str]) -> list[Hashable]:
        """List the variables that patterns name, themselves or by the label of a column."""
        found: list[Hashable] = []
        for pattern in patterns:
            if pattern in self.dataset.variables:
                found.append(pattern)
                continue
            for variable in self.dataset.data_vars:
                names = [str(variable), *self._column_labels(variable)]
                if any(name == pattern or fnmatchcase(name, pattern) for name in names):
                    found.append(variable)
        return list(dict.fromkeys(found))

    def as_inputs(
        self, response: Sequence[str] = (), use: Sequence[str] = (), partner: Partner = _ALONE
    ) -> Table:
        """Lay out all that may be an input, and the `response` if that is in this ensemble too."""
        outputs = self.matching(response)
        output_dims = self._dims_of(outputs)
        used = [name for name in use if name in self.dataset.variables]
        swept = [name for name in used if name in output_dims]
        if len(swept) > 1:
            # A sweep over a grid has a dimension for each input.
            stacked = self.dataset.stack({" and ".join(swept): swept})
            return self._replace(dataset=stacked).as_inputs(response, use, partner)

        inputs_by_dim = {
            dim: [*self._inputs(dim, outputs), *(name for name in used if name not in outputs)]
            for dim in output_dims or self.dataset.dims
            if all(dim in self.dataset[name].dims for name in [*outputs, *used])
        }
        with_inputs = [dim for dim, inputs in inputs_by_dim.items() if inputs]
        counts = {dim: len(inputs_by_dim[dim]) for dim in with_inputs if outputs}
        runs = self._runs_among(with_inputs or list(inputs_by_dim), partner, counts)
        inputs = list(dict.fromkeys(inputs_by_dim[runs]))
        table = flatten(self.dataset, runs, [*inputs, *outputs], self.name)
        if inputs and outputs:
            # The other columns of an array of outputs are no inputs.
            table = table.only(table.matching([*map(str, inputs), *response]))
        return self._with_numbered_inputs(table, inputs or outputs)

    def as_response(self, chosen: Sequence[str], partner: Partner) -> Table:
        """Lay out the chosen variables, or else all, with any that may be a key."""
        outputs = self.matching(chosen) or list(self.dataset.data_vars)
        runs = self._runs_among(self._dims_of(outputs), partner, {})
        scalars = [name for name in self.dataset.data_vars if self._is_scalar_value(name, runs)]
        arrays = [name for name in outputs if self.dataset[name].ndim > 1]
        named = [name for name in chosen if name in self.dataset.variables]
        table = flatten(self.dataset, runs, [*scalars, *arrays, *named], self.name)
        table.has_names = table.names != [UNNAMED]
        return table

    def _dims_of(self, variables: Sequence[Hashable]) -> list[Hashable]:
        return list(dict.fromkeys(dim for name in variables for dim in self.dataset[name].dims))

    def _column_labels(self, variable: Hashable) -> list[str]:
        dims = self.dataset[variable].dims
        along = [texts_along(self.dataset, dim) or [] for dim in dims if len(dims) == 2]
        return [text for texts in along for text in texts]

    def _inputs(self, runs: Hashable, outputs: Sequence[Hashable]) -> list[Hashable]:
        """List what has one value for each run, or a row of a design. Curves are outputs."""
        if self.is_array:
            return [name for name in self.dataset.data_vars if name not in outputs]
        others = [name for name in self.dataset.variables if name not in outputs]
        scalars = [name for name in others if self._is_scalar_value(name, runs)]
        by_other_dim = {name: dim for name, dim in self._matrices(runs).items() if name in others}
        output_dims = self._dims_of(outputs)
        # Arrays without names of dimensions share those by their lengths alone.
        of_outputs = [dim for dim in output_dims if not str(dim).startswith(BY_LENGTH)]
        matrices = [name for name, dim in by_other_dim.items() if dim not in of_outputs]
        designs = [x for x in matrices if not self._is_space_or_time(by_other_dim[x])]
        return [*scalars, *designs] or matrices

    def _matrices(self, runs: Hashable) -> dict[Hashable, Hashable]:
        """Return the other dimension of each variable that has a row of values for each run."""
        matrices = {}
        for name, variable in self.dataset.variables.items():
            others = [dim for dim, size in variable.sizes.items() if dim != runs and size > 1]
            if runs in variable.dims and len(others) == 1:
                matrices[name] = others[0]
        return matrices

    def _is_scalar_value(self, name: Hashable, runs: Hashable) -> bool:
        """Say whether a variable has one value for each run, and does not just name the runs."""
        array = self.dataset[name]
        if runs not in array.dims or array.size != array.sizes[runs]:
            return False
        values = array.to_numpy().ravel()
        if name == runs:
            # Only fractions show that the runs' own coordinate is a setting.
            is_number = array.dtype.kind == "f" and not self._is_space_or_time(runs)
            return is_number and bool(np.any(values % 1))
        # Settings are often kept as coordinates, and the names of runs as variables.
        may_label = name in self.dataset.coords or array.dtype.kind in "OSUT"
        return self.is_array or not (may_label and labels_rows(str(name), values))

    def _with_numbered_inputs(self, table: Table, variables: Sequence[Hashable]) -> Table:
        """The columns of a lone design matrix are x1, x2 and so on, or also answer to that."""
        vector = table.vectors.get(str(variables[0])) if len(variables) == 1 else None
        if vector is None or self.dataset[variables[0]].ndim > 2:
            return table
        numbered = numbered_names(len(vector.columns))
        if vector.columns[0].startswith(f"{variables[0]}["):
            table.has_names = False
            return table.renamed(dict(zip(vector.columns, numbered, strict=True)))
        table.aliases = dict(zip(numbered, vector.columns, strict=True))
        return table

    def _runs_among(
        self, dims: Sequence[Hashable], partner: Partner, n_inputs: Mapping[Hashable, int]
    ) -> Hashable:
        """Choose the dimension of the runs. Of equally likely ones, it is the first."""
        if not dims:
            with naming(self.name):
                raise InputError(
                    "its inputs and its response share no dimension, and one must count the runs. "
                    f"It holds {quoted(self.dataset.data_vars)}."
                )

        def evidence(dim: Hashable) -> tuple[int, ...]:
            is_placed = self._is_space_or_time(dim)
            is_named_so = _OF_RUNS.search(str(dim)) is not None
            length = self.dataset.sizes[dim]
            has_length = length in partner.counts
            # Some runs may be lost, and as many time steps as runs are a common accident.
            is_near = any(count / 2 <= length <= 2 * count for count in partner.counts)
            names = {str(each) for each in [dim, *variables_along(self.dataset, dim)]}
            is_shared = not names.isdisjoint(partner.names)
            return (
                is_shared and (has_length or not is_placed),
                has_length and not is_placed,
                is_near and is_named_so,
                has_length,
                length >= _FEW_RUNS,
                not is_placed,
                n_inputs.get(dim, 0),
                is_named_so,
                texts_along(self.dataset, dim) is None,
            )

        return max(dims, key=evidence)

    def _is_space_or_time(self, dim: Hashable) -> bool:
        coordinate = self.dataset[dim]
        units = str(coordinate.attrs.get("units", ""))
        return (
            _OF_SPACE_OR_TIME.search(str(dim)) is not None
            or coordinate.dtype.kind in "mM"
            or "axis" in coordinate.attrs
            or units.startswith("degrees_")
            or " since " in units
        )
