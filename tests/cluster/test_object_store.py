"""Stores on S3, as served by moto, with workers that share no folder."""

import http.client
import http.server
import itertools
import json
import os
import sys
import threading
import uuid
from unittest import mock

import pytest
import s3fs
import xarray as xr
from distributed import Client

import bartsobol as bs
from bartsobol_storage.stores.location import locate
from tests.support.commands import refuse, succeed
from tests.support.services import free_port, is_listening, running, wait_until
from tests.support.trees import DATA

ARCHIVE = DATA / "openbt_friedman" / "posterior.obt"
KEY, SECRET = "AKIAMADEUPKEY", "made-up-secret-9f3b"


def error_reply(status, code, message):
    return status, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()


CONFLICT = error_reply(409, "ConditionalRequestConflict", "If-None-Match met another request")
# What a server may say to a conditional write of an object that exists. None names a `Condition`.
OBJECTIONS = {
    "412": error_reply(412, "PreconditionFailed", "A precondition did not hold"),
    "412 that names the header": error_reply(412, "ConditionNotMet", "If-None-Match failed"),
    "412 with no body": (412, b""),
    "409": error_reply(409, "ObjectAlreadyExists", "It exists"),
    "409 that names the header": CONFLICT,
}
# What a server without conditional writes may say to every one.
REFUSALS = {
    "501": error_reply(501, "NotImplemented", "A header"),
    "400": error_reply(400, "InvalidArgument", "A header"),
    "412": OBJECTIONS["412"],
}


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    port, log = free_port(), tmp_path_factory.mktemp("moto") / "log"
    with running([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], log):
        wait_until(lambda: is_listening(port))
        yield port


@pytest.fixture(autouse=True)
def no_other_credentials(monkeypatch):
    """Keep the client library from looking for credentials anywhere else."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")


def options_for(port):
    once = {"retries": {"total_max_attempts": 1}}
    return {
        "key": KEY,
        "secret": SECRET,
        "endpoint_url": f"http://127.0.0.1:{port}",
        "config_kwargs": once,
    }


@pytest.fixture
def s3(port):
    return s3fs.S3FileSystem(**options_for(port), use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    name = f"bucket-{uuid.uuid4().hex}"
    s3.mkdir(name)
    return f"s3://{name}"


@pytest.mark.usefixtures("blank_figures")
def test_the_commands_take_storage_options(port, s3, bucket, tmp_path):
    access = [f"--storage-option={key}={value}" for key, value in options_for(port).items()][:3]
    access += [
        "--storage-option",
        json.dumps({"config_kwargs": options_for(port)["config_kwargs"]}),
    ]
    for name in ("x", "y", "parameters"):
        s3.put(str(DATA / "tables" / f"bare_{name}.txt"), f"{bucket}/{name}")
    runs = [f"{bucket}/x", "--response", f"{bucket}/y", "--draws=10", "--burn=200"]
    succeed("fit", *runs, "-o", f"{bucket}/p", *access)
    succeed("convert", f"{bucket}/p", "-o", f"{bucket}/q", *access)
    succeed(
        "analyze", f"{bucket}/q", "--inputs", f"{bucket}/parameters", "-o", f"{bucket}/r", *access
    )
    assert "verified" in succeed("info", f"{bucket}/r", "--verify", *access).stdout
    assert "total_order,a,0.64" in succeed("summary", f"{bucket}/r", "--csv", *access).stdout
    succeed(
        "report", f"{bucket}/r", "--posterior", f"{bucket}/p", "-o", tmp_path / "r.html", *access
    )
    assert SECRET not in refuse("info", f"{bucket}/r", "--storage-option", SECRET)


@pytest.mark.tolerates("repeated_chains")
def test_workers_share_only_the_bucket(cluster, port, s3, bucket, friedman, tmp_path):
    options = {"storage_options": options_for(port)}
    expected = bs.analyze([friedman, friedman])
    for name in "ab":
        (tmp_path / name).mkdir()
        cluster.add_worker(cwd=tmp_path / name, env={"TMPDIR": str(tmp_path / name)})
        s3.put(str(ARCHIVE), f"{bucket}/{name}.obt")
    with Client(cluster.address) as client:
        client.wait_for_workers(2)
        files = [f"{bucket}/a.obt", f"{bucket}/b.obt"]
        bs.analyze(files, out=f"{bucket}/r", chunk_draws=7, **options)
        saved = bs.read(f"{bucket}/r", **options).to_zarr(f"{bucket}/p", **options)
        xr.testing.assert_equal(bs.open_result(f"{bucket}/r", **options).load(), expected)
        s3.rm(f"{bucket}/p/leaf/c/1/0/0")
        with pytest.raises(OSError, match="damaged: leaf/c/1/0/0 is missing") as caught:
            bs.analyze(saved)
    assert not list(tmp_path.glob("[ab]/**/zarr.json"))
    assert xr.open_zarr(f"{bucket}/r", **options).sizes["draw"] == 40
    seen = [cluster.log.read_text(), repr(saved), str(caught.value)]
    seen += [
        content.decode("latin-1")
        for content in s3.cat(bucket, recursive=True, on_error="omit").values()
    ]
    assert "damaged" in seen[0]
    assert not any(secret in text for text in seen for secret in (KEY, SECRET))


def test_the_command_line_takes_credentials_from_the_environment(port, s3, bucket):
    env = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}
    env["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{port}"
    succeed("convert", ARCHIVE, "-o", f"{bucket}/p.zarr", env=env)
    assert "x4" in succeed("analyze", f"{bucket}/p.zarr", "-o", f"{bucket}/r.zarr", env=env).stdout
    s3.rm(f"{bucket}/r.zarr/sobol/c/0/0")
    assert "sobol/c/0/0" in refuse("info", f"{bucket}/r.zarr", env=env)


def test_overwrite_and_mistakes(port, s3, bucket, friedman):
    options = {"storage_options": options_for(port)}
    s3.pipe(f"{bucket}/mine/notes", b"mine")
    with pytest.raises(OSError, match="never replaced"):
        bs.analyze(friedman, out=f"{bucket}/mine", overwrite=True, **options)
    with pytest.raises(OSError, match="bucket does not exist"):
        bs.analyze(friedman, out="s3://no-such-bucket/r", **options)
    bs.analyze(friedman, groups={"g": ["x1"]}, out=f"{bucket}/r", **options)
    replaced = bs.analyze(friedman, out=f"{bucket}/r", overwrite=True, **options)
    xr.testing.assert_identical(replaced, bs.analyze(friedman))
    assert not s3.exists(f"{bucket}/r/group_total")


@pytest.fixture
def flaky(port):
    """A proxy that fails the requests for which `fails(number)` is true, in three ways.

    It answers conditional writes with `refusals` while those last, and then drops their condition
    if it `ignores_conditions`. An `objection` takes the place of the store's own 412.
    """
    numbers = itertools.count()

    class Handler(http.server.BaseHTTPRequestHandler):
        def forward(self):
            number, body = next(numbers), self.rfile.read(int(self.headers["Content-Length"] or 0))
            fault = number % 3 if server.fails(number) else None
            server.faults += fault is not None
            if fault == 0:
                return self.send_error(500, f"failed for {SECRET}")
            if "If-None-Match" in self.headers and (refusal := next(server.refusals, None)):
                return self.answer(*refusal)
            if server.ignores_conditions:
                del self.headers["If-None-Match"]
            upstream = http.client.HTTPConnection("127.0.0.1", port)
            upstream.request(self.command, self.path, body, dict(self.headers))
            reply = upstream.getresponse()
            content = reply.read()
            if reply.status == 412 and server.objection:
                self.answer(*server.objection)
            # The store has acted, but its answer may be lost, or cut short.
            elif fault != 1:
                self.send_response_only(reply.status)
                for header in reply.getheaders():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(content[: len(content) // 2] if fault else content)
            return upstream.close()

        def answer(self, status, body):
            self.send_response_only(status)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward
        protocol_version = "HTTP/1.1"

        def handle(self):
            self.handle_one_request()

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.fails = lambda number: False
        server.faults = 0
        server.refusals = iter(())
        server.ignores_conditions = False
        server.objection = None
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_a_store_that_fails_now_and_then_changes_no_bit(flaky, bucket, friedman):
    flaky.fails = lambda number: number % 11 == 5
    options = options_for(flaky.server_port)
    result = bs.analyze(friedman, out=f"{bucket}/r", chunk_draws=7, storage_options=options)
    xr.testing.assert_identical(result, bs.analyze(friedman))
    assert flaky.faults > 15


@pytest.mark.parametrize("objection", OBJECTIONS)
def test_a_server_that_heeds_the_condition_gets_no_warning(flaky, bucket, objection):
    flaky.objection = OBJECTIONS[objection]
    location = locate(f"{bucket}/r", options_for(flaky.server_port))
    location.write("claim", b"first", replace=False)
    location.write("claim", b"second", replace=False)
    assert location.read("claim") == b"first"


def test_a_write_that_meets_another_is_tried_again_with_its_condition(flaky, bucket):
    location = locate(f"{bucket}/r", options_for(flaky.server_port))
    flaky.refusals = iter([CONFLICT] * 2)
    location.write("claim", b"first", replace=False)
    assert location.read("claim") == b"first"
    flaky.refusals = itertools.repeat(CONFLICT)
    with pytest.raises(OSError, match=r"Cannot write .* met another request"):
        location.write("other", b"second", replace=False)
    assert location.read("other") is None


@pytest.mark.parametrize("refusal", [*REFUSALS, None])
def test_a_server_without_conditional_writes(flaky, bucket, friedman, refusal):
    flaky.refusals = itertools.repeat(REFUSALS.get(refusal))
    flaky.ignores_conditions = True
    job = {"out": f"{bucket}/r", "storage_options": options_for(flaky.server_port)}
    with pytest.warns(UserWarning, match="no conditional writes. Two different jobs"):
        xr.testing.assert_identical(bs.analyze(friedman, **job), bs.analyze(friedman))
    with pytest.raises(OSError, match="different job"):
        bs.analyze(friedman, top=1, **job)


def test_a_store_that_goes_down_is_an_error_and_the_run_resumes(
    flaky, bucket, friedman, monkeypatch
):
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    job = {
        "out": f"{bucket}/r",
        "chunk_draws": 7,
        "storage_options": options_for(flaky.server_port),
    }
    flaky.fails = lambda number: number > 120
    with pytest.raises(OSError, match=f"Cannot (read|write) {bucket}/r") as caught:
        bs.analyze(friedman, **job)
    assert SECRET not in str(caught.value)
    flaky.fails = lambda number: False
    with pytest.raises(OSError, match="unfinished"):
        bs.open_result(job["out"], storage_options=job["storage_options"])
    xr.testing.assert_identical(bs.analyze(friedman, **job), bs.analyze(friedman))


def test_a_signed_url_is_read_and_never_repeated(port, s3, bucket):
    s3.put(str(ARCHIVE), f"{bucket}/fit.obt")
    url = s3.url(f"{bucket}/fit.obt")
    assert KEY in url
    assert bs.analyze(url).attrs["source"] == "fit.obt"
    with pytest.raises(OSError, match=r"none\.obt") as caught:
        bs.read(url.replace("fit.obt", "none.obt").replace("//", f"//user:{SECRET}@"))
    assert KEY not in str(caught.value)
    assert SECRET not in str(caught.value)


def test_nothing_is_deleted_by_pattern_and_an_empty_folder_is_an_output(port, s3, bucket, friedman):
    options = {"storage_options": options_for(port)}
    with pytest.raises(OSError, match="a name without"):
        friedman.to_zarr(f"{bucket}/run[1]", **options)
    s3.call_s3("put_object", Bucket=bucket.removeprefix("s3://"), Key="empty/", Body=b"")
    assert friedman.to_zarr(f"{bucket}/empty", **options).n_draws == 20


def test_a_store_that_cannot_be_deleted_from_is_not_replaced(port, bucket, friedman, monkeypatch):
    job = {"out": f"{bucket}/r", "storage_options": options_for(port)}
    monkeypatch.setattr(s3fs.S3FileSystem, "_bulk_delete", mock.AsyncMock(return_value=[]))
    bs.analyze(friedman, **job)
    with pytest.raises(OSError, match="Cannot delete"):
        bs.analyze(friedman, {"x1": (0, 0.1)}, overwrite=True, **job)
    xr.testing.assert_identical(bs.analyze(friedman, **job), bs.analyze(friedman))


def test_a_source_that_cannot_be_fetched_is_not_called_damaged(port, s3, bucket, monkeypatch):
    s3.put(str(ARCHIVE), f"{bucket}/fit.obt")
    read = s3fs.S3File.read
    for failing in itertools.count():
        calls = itertools.count()

        def expire(self, *arguments, calls=calls, failing=failing):
            if next(calls) >= failing:
                raise PermissionError("ExpiredToken")
            return read(self, *arguments)

        monkeypatch.setattr(s3fs.S3File, "read", expire)
        try:
            bs.read(f"{bucket}/fit.obt", storage_options=options_for(port))
            break
        except OSError as error:
            assert str(error) == f"Cannot read {bucket}/fit.obt: ExpiredToken."
    assert failing > 3


@pytest.mark.usefixtures("blank_figures")
def test_a_report_finds_the_posterior_with_the_results_credentials(port, bucket, tmp_path):
    result = bs.analyze(ARCHIVE, out=f"{bucket}/r", storage_options=options_for(port))
    assert "Main effect curves" in bs.report(result, tmp_path / "r.html").read_text()
    with pytest.raises(OSError, match=r"^s3://b/r\.html is not a file"):
        bs.report(result, f"s3://{KEY}:a/{SECRET}@b/r.html")
