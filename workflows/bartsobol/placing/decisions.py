"""The one place that decides what happens to an output: reuse, resume, replace or refuse."""

import enum
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from bartsobol.execution import Where, require_visible
from bartsobol.placing.verification import find_damage
from bartsobol_engine.errors import StoreError, warn
from bartsobol_engine.messages import Either, Message, worded
from bartsobol_storage.access.addresses import Options, PathLike
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.identity import Job
from bartsobol_storage.stores.ledger import DamageError, Ledger, Receipt
from bartsobol_storage.stores.location import RECORDS, Location, locate
from bartsobol_storage.stores.schema import RESULT, Kind

Scope = Mapping[str, list[Any]]


class Found(enum.Enum):
    """What an output holds, as one job sees it."""

    NOTHING = enum.auto()
    UNFINISHED = enum.auto()
    INCOMPLETE = enum.auto()  # sealed, but damaged or a smaller study
    FINISHED = enum.auto()
    MORE = enum.auto()  # a larger study
    EARLIER_UNFINISHED = enum.auto()  # the same call, by a release whose work cannot be continued
    EARLIER_FINISHED = enum.auto()
    OTHER_JOB = enum.auto()
    NOT_OURS = enum.auto()  # another kind of store, or the user's files


Action = enum.Enum("Action", "START RESUME REUSE REPLACE REFUSE")

# What is done without `overwrite`, and with it. Resuming keeps every receipt that still holds.
ACTIONS = {
    Found.NOTHING: (Action.START, Action.START),
    Found.UNFINISHED: (Action.RESUME, Action.RESUME),
    Found.INCOMPLETE: (Action.RESUME, Action.RESUME),
    Found.FINISHED: (Action.REUSE, Action.REUSE),
    Found.MORE: (Action.REUSE, Action.RESUME),
    Found.EARLIER_UNFINISHED: (Action.REPLACE, Action.REPLACE),
    Found.EARLIER_FINISHED: (Action.REUSE, Action.REPLACE),
    Found.OTHER_JOB: (Action.REFUSE, Action.REPLACE),
    Found.NOT_OURS: (Action.REFUSE, Action.REFUSE),
}
_FILE_NAME = re.compile(
    r"\.(csv|tsv|txt|json|xlsx?|parquet|html?|nc|h5|pdf|png|pkl|rds|zip)$", re.I
)
_FOR_A_TABLE = Either(
    "For a table of the indices, use `bs.summarize(result).to_csv(path)`.",
    "For a table of the indices, use `bartsobol summary RESULT --csv`.",
)
_UNFINISHED_RUN = "holds an unfinished run. Choose another output."
_FOREIGN = (
    "exists and is not a bartsobol store, so it is never replaced. "
    "Choose another output, or remove it yourself."
)


class _Finding(NamedTuple):
    found: Found
    complaint: str = ""  # what to say if the job is refused


class Output(NamedTuple):
    """A place that a user named for a kind of store."""

    location: Location
    kind: Kind
    overwrite: bool = False

    def nested(self, name: str) -> "Output":
        """Return the place of a store inside this one."""
        return Output(self.location.child(name), self.kind.nested[name], self.overwrite)

    def claimed_job(self) -> Job | None:
        """Return the job that is there, if any. Refuse a place that holds anything else."""
        claim = ledger.read_claim(self.location)
        if claim is None and set(self.location.names()) - {RECORDS}:
            reserved = ledger.reserved_for(self.location)
            # A run that started at the same moment claims the store before it writes anything else.
            claim = ledger.read_claim(self.location)
            if claim is None and reserved != self.kind.name:
                self.action_for(_Finding(Found.NOT_OURS, _UNFINISHED_RUN if reserved else _FOREIGN))
        if claim is not None and claim.kind != self.kind.name:
            held = f"holds a {claim.kind}, which a {self.kind.name} never replaces"
            self.action_for(_Finding(Found.NOT_OURS, f"{held}. Choose another output."))
        return None if claim is None else claim.job

    def decide(
        self,
        job: Job,
        scope: Scope | None = None,
        differing: Sequence[str] = (),
        *,
        synonyms: Job | None = None,
        earlier: Sequence[Job] = (),
    ) -> "Decision":
        """Say what a job will do here, or refuse it.

        Parameters
        ----------
        job
            Its identity.
        scope
            For a store that can grow: the values that it is to hold along each dimension.
        differing
            What the store has otherwise, although its claim does not show that. This makes it
            another job's, whose receipts still hold when it is replaced.
        synonyms
            Other values for entries of `job`, by which the claim may know the same thing.
        earlier
            The jobs that earlier releases made of the same call, which this one cannot continue.
        """
        claimed = self.claimed_job()
        as_known = job | (synonyms or {})
        if claimed == as_known:
            job = as_known

        if claimed and claimed != job and claimed not in earlier:
            finding = self.other_job(as_known, claimed)
        elif differing:
            finding = self._differs_in(differing)
        elif not claimed:
            finding = _Finding(Found.NOTHING)
        elif claimed == job:
            finding = self._progress(scope or {})
        elif self._progress({}).found == Found.FINISHED:
            finding = _Finding(Found.EARLIER_FINISHED)
        else:
            finding = _Finding(Found.EARLIER_UNFINISHED)

        action = self.action_for(finding)
        target = Ledger(self.location, self.kind, job)
        if action == Action.REUSE:
            target.clean_up()
        return Decision(self, target, claimed, finding.found, action)

    def action_for(self, finding: _Finding) -> Action:
        """Look up what to do, and raise if that is to refuse."""
        action = ACTIONS[finding.found][bool(self.overwrite)]
        if action == Action.REFUSE:
            raise StoreError(Message(self.location.name, " ", finding.complaint))
        return action

    def other_job(self, job: Job, claimed: Job) -> _Finding:
        """Name the entries in which two jobs differ: those of `job`, if it has any of them."""
        differing = [key for key in job | claimed if job.get(key) != claimed.get(key)]
        return self._differs_in([key for key in differing if key in job] or differing)

    def _progress(self, scope: Scope) -> _Finding:
        """Say how far the job that is here has come."""
        try:
            seal = ledger.read_seal(self.location)
        except DamageError:
            return _Finding(Found.INCOMPLETE)
        if seal is None:
            return _Finding(Found.UNFINISHED)
        if find_damage(self.location, seal):
            return _Finding(Found.INCOMPLETE)
        return self._compare_scopes(seal, scope)

    def _compare_scopes(self, seal: Receipt, scope: Scope) -> _Finding:
        stored = seal.facts.get("scope", {})
        has_more = [name for name in scope if set(stored[name]) - set(scope[name])]
        has_all = all(set(scope[name]) <= set(stored[name]) for name in scope)
        if has_all:
            return _Finding(Found.MORE if has_more else Found.FINISHED)
        if not has_more:
            return _Finding(Found.INCOMPLETE)
        complaint = worded(
            "holds a {kind} that differs in {extra}. To add to it, ask for all that it holds as "
            "well; to replace it, pass {overwrite=True}.",
            kind=self.kind.name,
            extra=" and ".join(has_more),
        )
        return _Finding(Found.OTHER_JOB, complaint)

    def _differs_in(self, differing: Sequence[str]) -> _Finding:
        complaint = worded(
            "holds a {kind} from a different job: it differs in {differing}. Choose another "
            "output, or pass {overwrite=True}.",
            kind=self.kind.name,
            differing=" and ".join(differing),
        )
        return _Finding(Found.OTHER_JOB, complaint)


class Decision(NamedTuple):
    """What a job will do at an output. Nothing there changes until it claims the place."""

    output: Output
    target: Ledger
    claimed: Job | None  # what was there when this was decided
    found: Found
    action: Action

    def claim(self, n_tasks: int, keep: Iterable[str] = (), where: Where = "anywhere") -> Ledger:
        """Take the store for the job, and return the job's hold on it.

        A store that is replaced loses all its entries but those in `keep`. If the tasks run on
        workers that cannot see the place, it is left as it was.
        """
        location = self.target.location
        before = ledger.read_claim(location)
        if where != "here":
            require_visible(location)
        if before is None:
            self.target.claim(n_tasks)
        self._take(n_tasks, keep, before)
        try:
            if where != "here":
                require_visible(location)
        except StoreError:
            if before is None and not keep:
                self.target.abandon()
            raise
        return self.target

    def vacate(self) -> None:
        """Empty a store that is to be replaced, before the job that replaces it is known."""
        self.target._replace(job={}).take_over(0)

    def _take(self, n_tasks: int, keep: Iterable[str], before: ledger.Claim | None) -> None:
        target = self.target
        claimed = self.output.claimed_job()
        if claimed != target.job:
            if claimed and claimed != self.claimed:
                # Another run has come first since the decision.
                self.output.action_for(self.output.other_job(target.job, claimed))
            target.take_over(n_tasks, keep)
            return
        is_sealed = self.found not in (Found.NOTHING, Found.UNFINISHED)
        has_other_format = before is not None and before.format_version != target.kind.version
        if is_sealed or has_other_format:
            target.reopen(n_tasks)
        else:
            target.expect(n_tasks)


def named_output(path: PathLike, options: Options, kind: Kind, overwrite: bool) -> Output:
    """Locate the output that a user named, and warn if the name promises another format."""
    location = locate(path, options)
    if _FILE_NAME.search(location.name):
        fact = f"{location.name} is written as a Zarr store, which is a folder, whatever its name"
        remedy = _FOR_A_TABLE if kind.name == RESULT.name else "End its name in .zarr."
        warn(Message(fact, " says. ", remedy))
    return Output(location, kind, overwrite)
