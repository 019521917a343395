"""Each backend of fsspec has its own way to say that an object exists, or that it cannot tell."""

import errno
import uuid
from types import SimpleNamespace

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from bartsobol_storage.stores.location import locate


class ClientError(Exception):
    def __init__(self, **attributes):
        super().__init__("The server said no")
        vars(self).update(attributes)


def translated(cause):
    error = OSError(errno.EINVAL, "The server said no")
    error.__cause__ = cause
    return error


OBJECTIONS = {
    "fsspec": FileExistsError(),
    "s3fs": translated(ClientError(response={"ResponseMetadata": {"HTTPStatusCode": 412}})),
    "aiohttp": ClientError(status=412),
    "requests": ClientError(response=SimpleNamespace(status_code=412)),
    "Google's client": ClientError(code=412),
    "Azure's client": ClientError(status_code=409),
}
REFUSALS = {
    "not implemented": NotImplementedError(),
    "no such argument": TypeError("pipe_file() got an unexpected keyword argument 'mode'"),
    "an old botocore": ValueError('Unknown parameter in input: "IfNoneMatch"'),
    "by status": ClientError(status=501),
}


@pytest.fixture
def location():
    location = locate(f"memory://{uuid.uuid4().hex}")
    yield location
    location.remove("")


def fail_conditional_writes(monkeypatch, error, *, always):
    """Raise an error on a conditional write: of an object that exists, or `always`."""
    write = MemoryFileSystem.pipe_file

    def pipe_file(system, path, data, mode="overwrite"):
        if mode == "create" and (always or system.exists(path)):
            raise error
        write(system, path, data)

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", pipe_file)


@pytest.mark.parametrize("backend", OBJECTIONS)
def test_an_objection_keeps_the_first_write_with_no_warning(location, monkeypatch, backend):
    fail_conditional_writes(monkeypatch, OBJECTIONS[backend], always=False)
    for data in (b"first", b"second"):
        location.write("claim", data, replace=False)
    assert location.read("claim") == b"first"


@pytest.mark.parametrize("refusal", REFUSALS)
def test_a_refusal_keeps_the_first_write_with_a_warning(location, monkeypatch, refusal):
    fail_conditional_writes(monkeypatch, REFUSALS[refusal], always=True)
    for data in (b"first", b"second"):
        with pytest.warns(UserWarning, match="no conditional writes"):
            location.write("claim", data, replace=False)
    assert location.read("claim") == b"first"


def test_any_other_failure_is_an_error_and_writes_nothing(location, monkeypatch):
    fail_conditional_writes(monkeypatch, PermissionError("Access denied"), always=True)
    with pytest.raises(OSError, match=r"Cannot write .* Access denied"):
        location.write("claim", b"first", replace=False)
    assert location.read("claim") is None
