"""Who owns a store, what has been written to it, and whether it is finished.

A store is claimed for one job. A task writes its objects and then a receipt with their digests. The
last step writes Zarr's metadata and then the seal, a receipt for everything.
"""

import json
import re
import socket
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from bartsobol_engine import __version__
from bartsobol_engine.errors import StoreError
from bartsobol_storage.stores.arrays import decode_arrays, encode_arrays, group_metadata
from bartsobol_storage.stores.identity import digest, digest_of
from bartsobol_storage.stores.location import RECORDS, WORK, Location
from bartsobol_storage.stores.schema import KINDS, Kind

_CLAIM = f"{RECORDS}/claim.json"
_RESERVATION = f"{RECORDS}/reserved"
_SEAL = f"{RECORDS}/seal.json"
_RECEIPTS = f"{RECORDS}/receipts"
# Names the layout of the arrays that `remember` keeps. It changes only when that does.
_WORK_LAYOUT = "0.1.0"
_SAFE_KEY = re.compile(r"\w[\w.-]*(/\w[\w.-]*)*")


class Claim(NamedTuple):
    """The job that a store belongs to. A store that is being emptied has an empty job."""

    kind: str
    job: dict[str, str]  # what defines the job, by the name that messages give it
    n_tasks: int  # or 0, while that is not known
    format_version: int
    # None for the first two releases, whose jobs left out some things that change an answer.
    is_exhaustive: bool | None = True


class Receipt(NamedTuple):
    """The digest of each object that a task wrote, and what the task found."""

    objects: dict[str, str]
    facts: dict[str, Any]
    size: int


class DamageError(StoreError):
    """A stored object is missing, or is not what was written."""


def fetch(location: Location, key: str, expected: str) -> bytes:
    """Read an object, and refuse it unless it is what was written."""
    data = location.read(key) if _SAFE_KEY.fullmatch(key) else None
    if data is None and location.is_durable and location.read(_CLAIM) is None:
        raise _out_of_sight(location)
    if data is None or digest(data) != expected:
        raise _damage(location, key, "is missing" if data is None else "is not what was written")
    return data


def damaged_keys(location: Location, objects: Mapping[str, str]) -> list[str]:
    damaged = []
    for key, expected in objects.items():
        try:
            fetch(location, key, expected)
        except DamageError:
            damaged.append(key)
    return damaged


def missing_keys(location: Location, seal: Receipt) -> list[str]:
    """Find lost objects from a listing alone. Altered ones show only when they are read."""
    return sorted(set(seal.objects) - location.keys())


def read_claim(location: Location) -> Claim | None:
    """Return a store's claim, or None if no store of ours is there."""
    record = _read_record(location, _CLAIM)
    if record is None:
        if location.read(_SEAL) is not None and location.read(_CLAIM) is None:
            raise _damage(location, _CLAIM, "is missing")
        return None
    claim = Claim._make(map(record.get, Claim._fields))
    newest = KINDS[claim.kind].version if claim.kind in KINDS else 0
    if claim.format_version not in range(1, newest + 1):
        raise StoreError(
            f"{location.name} holds a {claim.kind} of format version {claim.format_version}, and "
            f"this bartsobol reads up to version {newest}. Upgrade bartsobol."
        )
    return claim


def read_seal(location: Location) -> Receipt | None:
    """Return the seal of the job that the store belongs to, and never an earlier job's."""
    record = _read_record(location, _SEAL)
    if record is None or not (claim := read_claim(location)) or claim.job != record["job"]:
        return None
    return Receipt(record["objects"], record["facts"], record["size"])


def require_seal(location: Location, kind: Kind) -> Receipt:
    """Return the seal of a finished store of this kind, or say why there is none."""
    claim = read_claim(location)
    if claim is None and not is_started(location):
        state = "is not a bartsobol store" if location.names() else "does not exist"
        raise StoreError(f"{location.name} {state}. Give the path of a {kind.name} store.")
    if claim is not None and claim.kind != kind.name:
        raise StoreError(f"{location.name} holds a {claim.kind}, and a {kind.name} is needed.")
    seal = read_seal(location)
    if seal is None:
        raise StoreError(
            f"{location.name} is unfinished. Run the command that started it again: "
            "it will do only what is missing."
        )
    return seal


def is_started(location: Location) -> bool:
    return RECORDS in location.names()


def reserve(location: Location, kind: Kind) -> None:
    """Mark a place as ours while the job that will claim it is still being prepared."""
    location.write(_RESERVATION, kind.name.encode())


def release(location: Location) -> None:
    """Undo `reserve`, unless the place has come to hold something."""
    if location.names() == [RECORDS] and read_claim(location) is None:
        location.remove(RECORDS)
        location.tidy()


def discard(location: Location, kind: Kind) -> None:
    """Remove a store of this kind, if there is one, and nothing else."""
    claim = read_claim(location)
    if claim and claim.kind == kind.name:
        Ledger(location, kind, claim.job).abandon()


def signed_tasks(location: Location) -> list[str]:
    """Name the tasks that have left a receipt."""
    return [x.removesuffix(".json") for x in location.names(_RECEIPTS) if x.endswith(".json")]


def reserved_for(location: Location) -> str | None:
    """Return the kind of store that `reserve` has marked a place for."""
    name = location.read(_RESERVATION)
    return None if name is None else name.decode(errors="replace")


class Ledger(NamedTuple):
    """A job's hold on a store. It is small, and travels with each task."""

    location: Location
    kind: Kind
    job: dict[str, str]

    def claim(self, n_tasks: int) -> None:
        """Take a place that no job has claimed. Of runs that race for it, one succeeds."""
        self._write_claim(self.job, n_tasks, replace=False)

    def expect(self, n_tasks: int) -> None:
        """Record the number of tasks, for a job that learns it on the way."""
        self._amend_claim(n_tasks=n_tasks)

    def take_over(self, n_tasks: int, keep: Iterable[str] = ()) -> None:
        """Replace another job's store, removing only our own entries, except those in `keep`."""
        self._clear(keep)
        self._write_claim(self.job, n_tasks)

    def abandon(self) -> None:
        """Remove everything that this job wrote. Among a user's files, an empty claim stays."""
        if self.is_ours():
            self._clear(keep=())
            if self.location.names() == [RECORDS]:
                self.location.remove(RECORDS)
                self.location.tidy()

    def finished(self, task: str) -> Receipt | None:
        """Return a task's receipt if this job wrote it and all its objects are intact."""
        try:
            record = _read_record(self.location, f"{_RECEIPTS}/{task}.json")
        except DamageError:
            return None
        if record is None or record["job"] != self.job:
            return None
        if damaged_keys(self.location, record["objects"]):
            return None
        return Receipt(record["objects"], record["facts"], record["size"])

    def put(self, objects: Mapping[str, bytes]) -> Receipt:
        """Store objects, which count for nothing until a receipt lists them."""
        self.require_ours()
        for key, data in objects.items():
            self.location.write(key, data)
        digests = {key: digest(data) for key, data in objects.items()}
        return Receipt(digests, {}, sum(map(len, objects.values())))

    def remember(self, name: str, arrays: Sequence[Any]) -> None:
        """Keep arrays until the store is finished, in case the run is stopped before that."""
        data = encode_arrays(arrays)
        self.put({f"{WORK}/{name}": self._stamp(data) + data})

    def recall(self, name: str) -> list[Any] | None:
        saved = self.location.read(f"{WORK}/{name}") or b""
        return list(decode_arrays(saved[64:])) if saved[:64] == self._stamp(saved[64:]) else None

    def _stamp(self, data: bytes) -> bytes:
        return digest_of([self.job, _WORK_LAYOUT, digest(data)]).encode()

    def sign(self, task: str, written: Iterable[Receipt], facts: dict[str, Any]) -> Receipt:
        """Record that a task is finished."""
        return self._write_receipt(f"{_RECEIPTS}/{task}.json", written, facts)

    def seal(
        self, metadata: Mapping[str, bytes], written: Iterable[Receipt], facts: dict[str, Any]
    ) -> None:
        last = self.put({f"{RECORDS}/zarr.json": group_metadata(), **metadata})
        self._write_receipt(_SEAL, [*written, last], facts)
        self.clean_up()

    def seal_as(self, original: Receipt) -> None:
        """Finish a store whose objects were copied from one with this seal."""
        self._write_receipt(_SEAL, [original], original.facts)
        self.clean_up()

    def unseal(self) -> None:
        """Make the store unfinished, to us and to other readers of Zarr."""
        self.location.remove(_SEAL)
        # An object store may pass over a refusal in silence.
        if self.location.read(_SEAL) is not None:
            raise StoreError(
                f"Cannot delete from {self.location.name}. Allow that, or choose another output."
            )
        self.location.remove("zarr.json")

    def reopen(self, n_tasks: int) -> None:
        """Go on with a job that has grown, is damaged or has an older format. Receipts stay."""
        self.unseal()
        self._amend_claim(n_tasks=n_tasks, format_version=self.kind.version)

    def clean_up(self) -> None:
        self.location.remove(WORK)
        self.location.remove(_RESERVATION)

    def require_ours(self) -> None:
        claim = read_claim(self.location)
        if claim is None:
            raise _out_of_sight(self.location)
        if claim.job != self.job:
            raise StoreError(
                f"{self.location.name} was taken over by a different job during this run. "
                "Give each job its own output."
            )

    def is_ours(self) -> bool:
        claim = read_claim(self.location)
        return claim is not None and claim.job == self.job

    def _clear(self, keep: Iterable[str]) -> None:
        # In this order, a store that is half removed is unfinished and belongs to no job.
        self.unseal()
        self._write_claim({}, 0)
        present = set(self.location.names()) - set(keep)
        for entry in (_RECEIPTS, WORK, *present.intersection(self.kind.entries)):
            self.location.remove(entry)
        for entry in present.intersection(self.kind.nested):
            discard(self.location.child(entry), self.kind.nested[entry])

    def _write_claim(self, job: dict[str, str], n_tasks: int, replace: bool = True) -> None:
        claim = Claim(self.kind.name, job, n_tasks, self.kind.version)._asdict()
        self.location.write(_CLAIM, _encode_record(claim), replace=replace)

    def _amend_claim(self, **changes: Any) -> None:
        """Change this job's claim, which goes on saying whether an early release named the job."""
        claim = read_claim(self.location)
        if claim and claim.job == self.job and claim._replace(**changes) != claim:
            self.location.write(_CLAIM, _encode_record(claim._replace(**changes)._asdict()))

    def _write_receipt(
        self, key: str, written: Iterable[Receipt], facts: dict[str, Any]
    ) -> Receipt:
        parts = list(written)
        objects = {name: each for part in parts for name, each in part.objects.items()}
        receipt = Receipt(objects, facts, sum(part.size for part in parts))
        self.require_ours()
        record = receipt._asdict() | {"job": self.job, "version": __version__}
        self.location.write(key, _encode_record(record))
        return receipt


def facts_once(
    target: Ledger | None, task: str, compute: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """Run a task whose whole outcome fits in its receipt, unless a store already has that."""
    if target is None:
        return compute()
    return (target.finished(task) or target.sign(task, [], compute())).facts


def _encode_record(record: dict[str, Any]) -> bytes:
    return json.dumps({"digest": digest_of(record), "record": record}).encode()


def _read_record(location: Location, key: str) -> dict[str, Any] | None:
    data = location.read(key)
    if data is None:
        return None
    try:
        wrapped = json.loads(data)
        if wrapped["digest"] == digest_of(wrapped["record"]):
            return dict(wrapped["record"])
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise _damage(location, key, "is not what was written")


def _out_of_sight(location: Location) -> StoreError:
    return StoreError(
        f"{location.name} was removed, or the machine {socket.gethostname()} cannot see it. "
        "Workers need a shared disk with the same path, or an object store."
    )


def _damage(location: Location, key: str, fault: str) -> DamageError:
    remedy = "remove the store and write it again"
    if key != _CLAIM:
        remedy = "run the command that wrote it again, which repairs it"
    return DamageError(f"{location.name} is damaged: {key} {fault}. Restore it, or {remedy}.")
