"""R's saved objects, parsed by the rdata package within limits, and converted only on demand."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError, UserFacingError
from bartsobol_storage.access import limits

# An optional workspace mark, then the XDR, text or native form, then the version.
_MAGIC = re.compile(rb"(RD[XAB][23]\r?\n)?(X\n\0{3}[\x02\x03]|A\r?\n[23]\r?\n|B\n[\x02\x03]\0{3})")
_LATIN1 = 1 << 2


def is_r_data(head: bytes) -> bool:
    return _MAGIC.match(head) is not None


class RValue:
    """One R object. Asking for what it does not hold is an error about the file."""

    def __init__(self, parsed: Any) -> None:
        self._parsed = parsed.referenced_object or parsed

    @property
    def kind(self) -> str:
        return str(self._parsed.info.type.name)

    @property
    def classes(self) -> list[str]:
        return self._text_attribute("class")

    @property
    def names(self) -> list[str]:
        return self._text_attribute("names")

    @property
    def shape(self) -> tuple[int, ...]:
        dim = self.attribute("dim")
        return (len(self.numbers()),) if dim is None else tuple(map(int, dim.numbers()))

    def attribute(self, name: str) -> "RValue | None":
        attributes = self._parsed.attributes
        return None if attributes is None else dict(RValue(attributes).pairs()).get(name)

    def pairs(self) -> Iterator[tuple[str, "RValue"]]:
        """Yield the entries of a pair list, such as attributes or a saved workspace."""
        at = self
        while at.kind == "LIST":
            tag = RValue(at._parsed.tag) if at._parsed.tag else None
            name = RValue(tag._parsed.value)._text() if tag and tag.kind == "SYM" else None
            yield name or "", RValue(at._parsed.value[0])
            at = RValue(at._parsed.value[1])

    def elements(self) -> list["RValue"]:
        return list(map(RValue, self._expect("a list", "VEC")))

    def get(self, name: str) -> "RValue | None":
        """Return the element of a list with this name, unless it is absent or NULL."""
        found = dict(zip(self.names, self.elements(), strict=False)).get(name)
        return None if found is None or found.kind == "NILVALUE" else found

    def __getitem__(self, name: str) -> "RValue":
        found = self.get(name)
        if found is None:
            raise InputError(f"the R object has no element {name!r}. Save the whole fit.")
        return found

    def numbers(self) -> np.ndarray:
        """Return a vector, or an array in R's column order, with NaN for NA."""
        values = self._expect("numbers", "REAL", "INT", "LGL")
        return np.ma.filled(values.astype(np.float64, copy=False), np.nan)

    def number(self) -> float:
        values = self.numbers()
        if not len(values) or not np.isfinite(values[0]):
            raise InputError("the R object lacks a number where one is needed. Save it again.")
        return float(values[0])

    def matrix(self) -> np.ndarray:
        values, shape = self.numbers(), self.shape
        if not shape or min(shape) < 0 or np.prod(shape, dtype=float) != len(values):
            raise _damaged()
        return values.reshape(shape[0], -1, order="F") if len(values) else np.empty((0, 0))

    def raw_strings(self) -> list[bytes]:
        return [RValue(each)._expect("text", "CHAR") or b"" for each in self._expect("text", "STR")]

    def strings(self) -> list[str | None]:
        return [RValue(each)._text() for each in self._expect("text", "STR")]

    def data_frame(self) -> pd.DataFrame:
        columns = [each._column() for each in self.elements()]
        if len({len(column) for column in columns}) != 1 or len(columns) != len(self.names):
            raise InputError("the data frame has columns of unequal length. Save plain columns.")
        frame = pd.DataFrame(dict(enumerate(columns))).set_axis(self.names, axis=1)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))

    def _column(self) -> Any:
        if self.kind == "STR":
            return np.array(self.strings(), object)
        values = self.numbers()
        levels = ["FALSE", "TRUE"] if self.kind == "LGL" else self._text_attribute("levels")
        if not levels:
            return values
        codes = np.nan_to_num(values - (self.kind != "LGL"), nan=-1).astype(np.int64)
        try:
            return pd.Categorical.from_codes(codes, levels)
        except ValueError:
            raise _damaged() from None

    def _text_attribute(self, name: str) -> list[str]:
        found = self.attribute(name)
        return [] if found is None else [text or "" for text in found.strings()]

    def _text(self) -> str | None:
        data = self._expect("text", "CHAR")
        if data is not None and not self._parsed.info.gp & _LATIN1:
            with contextlib.suppress(UnicodeDecodeError):
                return str(data.decode())
        return None if data is None else str(data.decode("cp1252", "replace"))

    def _expect(self, what: str, *kinds: str) -> Any:
        if self.kind not in kinds:
            raise InputError(f"the R object lacks {what} where that is needed. Save it again.")
        return self._parsed.value


def parse_r_data(data: bytes) -> dict[str, RValue]:
    """Return the objects of an .RData file by name, or that of an .rds file under ""."""
    from rdata.parser import parse_data

    if not is_r_data(data[:16]):
        raise _damaged()
    is_workspace = data.startswith(b"RD")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="rdata")
            extension = ".rda" if is_workspace else ".rds"
            parsed = parse_data(data, extension=extension, altrep_constructor_dict=_expanders(data))
    except UserFacingError:
        raise
    except RecursionError:
        raise InputError("it is nested too deeply. Save the fit alone, with saveRDS().") from None
    except Exception:
        raise _damaged() from None
    value = RValue(parsed.object)
    return dict(value.pairs()) if is_workspace else {"": value}


def only_data_frame(objects: dict[str, RValue]) -> pd.DataFrame:
    frames = [name for name, each in objects.items() if "data.frame" in each.classes]
    if len(frames) != 1:
        raise InputError(f"it holds {len(frames)} data frames. Save the one table with saveRDS().")
    return objects[frames[0]].data_frame()


def _expanders(data: bytes) -> dict[bytes, Any]:
    """Give R's compact sequences a budget: a few bytes can stand for billions of numbers."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    left = max(limits.FREE_EXPANSION_BYTES // 32, len(data))

    def within_budget(expand: Any) -> Any:
        def checked(state: Any) -> Any:
            nonlocal left
            left -= abs(state.value[0])
            if not left >= 0:
                raise limits.expansion_error()
            return expand(state)

        return checked

    return {
        name: within_budget(expand) if name.startswith(b"compact") else expand
        for name, expand in DEFAULT_ALTREP_MAP.items()
    }


def _damaged() -> InputError:
    return InputError(
        "the R file is truncated or damaged, or holds objects that only R can read. "
        "Save the fit alone, with saveRDS()."
    )
