"""What the user tells a reader, beyond the file."""

from typing import NamedTuple

from bartsobol_storage.training import Training


class Hints(NamedTuple):
    """The training data, and the encoding of text files."""

    training: Training | None = None
    encoding: str | None = None
