"""What an untrusted file may ask of us. docs/formats.md lists the same figures."""

from bartsobol_engine.errors import InputError

MAX_NODES_PER_DRAW = 100_000_000
MAX_LEVELS = 10_000
MAX_JSON_VALUE_CHARACTERS = 500_000_000
MAX_LINE_CHARACTERS = 50_000_000
MAX_ARCHIVE_MEMBERS = 1_000_000
MAX_ENSEMBLE_VALUES = 500_000_000
MAX_EXPANSION = 200
# Small files often compress very well, and can do no harm.
FREE_EXPANSION_BYTES = 128_000_000


def max_expanded_size(packed: int) -> int:
    return max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed)


def expansion_error() -> InputError:
    return InputError(
        f"it expands to more than {MAX_EXPANSION} times its size. "
        "If you trust it, unpack it and pass what it holds."
    )
