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
from bartsobol_storage.stores.identity import StoreLabels, differing_labels
from bartsobol_storage.stores.ledger import Claim, DamageError, Ledger
from bartsobol_storage.stores.location import RECORDS, Location, locate
from bartsobol_storage.stores.schema import RESULT, Kind

Found = enum.Enum("Found", "NOTHING UNFINISHED INCOMPLETE FINISHED MORE OTHER_JOB NOT_OURS")
Action = enum.Enum("Action", "START RESUME REUSE REPLACE REFUSE")

# What is done without `overwrite`, and with it. Resuming keeps every receipt that still holds.
ACTIONS = {
    Found.NOTHING: (Action.START, Action.START),
    Found.UNFINISHED: (Action.RESUME, Action.RESUME),
    Found.INCOMPLETE: (Action.RESUME, Action.RESUME),  # sealed, but damaged or a smaller study
    Found.FINISHED: (Action.REUSE, Action.REUSE),
    Found.MORE: (Action.REUSE, Action.RESUME),  # a larger study
    Found.OTHER_JOB: (Action.REFUSE, Action.REPLACE),
    Found.NOT_OURS: (Action.REFUSE, Action.REFUSE),  # another kind of store, or the user's files
}
_FILE_NAME = re.compile(
    r"\.(csv|tsv|txt|json|xlsx?|parquet|html?|nc|h5|pdf|png|pkl|rds|zip)$", re.I
)
_FOR_A_TABLE = Either(
    "For a table of the indices, use `bs.summarize(result).to_csv(path)`.",
    "For a table of the indices, use `bartsobol summary RESULT --csv`.",
)


class Output(NamedTuple):
    """A place that a user named for a kind of store."""

    location: Location
    kind: Kind
    overwrite: bool = False

    def nested(self, name: str) -> "Output":
        return Output(self.location.child(name), self.kind.nested[name], self.overwrite)

    def claimed_job(self) -> dict[str, str] | None:
        """Return the job that is there, if any. Refuse a place that holds anything else."""
        claim = ledger.read_claim(self.location)
        if claim is None and set(self.location.names()) - {RECORDS}:
            # A run that started at the same moment claims the store before it writes anything else.
            reserved, claim = ledger.reserved_for(self.location), ledger.read_claim(self.location)
            if claim is None and reserved != self.kind.name:
                self._act(Found.NOT_OURS, _UNFINISHED_RUN if reserved else _FOREIGN)
        if claim is not None and claim.kind != self.kind.name:
            held = f"holds a {claim.kind}, which a {self.kind.name} never replaces"
            self._act(Found.NOT_OURS, f"{held}. Choose another output.")
        return None if claim is None else claim.job

    def is_of_early_release(self) -> bool:
        """Say whether the job that is here may have left out something that changes its answer."""
        claim = ledger.read_claim(self.location)
        return claim is not None and not claim.is_exhaustive

    def differing(self, held: StoreLabels, given: StoreLabels) -> list[str]:
        """Name the labels that the store here has otherwise. Early releases kept fewer."""
        return differing_labels(held, given, may_lack=self.is_of_early_release())

    def decide(
        self,
        job: dict[str, str],
        scope: Mapping[str, list[Any]] | None = None,
        differing: Sequence[str] = (),
    ) -> "Decision":
        """Say what a job will do here, or refuse it.

        `scope` is for a store that can grow. `differing` names the labels that a finished store
        has otherwise. They make it another job's, whose receipts still hold when it is replaced.
        """
        target, claimed = Ledger(self.location, self.kind, job), self.claimed_job()
        if claimed == job and differing:
            found, complaint = Found.OTHER_JOB, self._differs_in(differing)
        elif claimed == job:
            found, complaint = self._progress(scope or {})
        else:
            found, complaint = (
                Found.OTHER_JOB if claimed else Found.NOTHING,
                self._other(job, claimed),
            )
        action = self._act(found, complaint)
        if action == Action.REUSE:
            target.clean_up()
        return Decision(self, target, found, action)

    def allow_replacing(self, job: dict[str, str], claimed: dict[str, str]) -> None:
        self._act(Found.OTHER_JOB, self._other(job, claimed))

    def _progress(self, scope: Mapping[str, list[Any]]) -> tuple[Found, str]:
        """Say how far this very job has come."""
        try:
            seal = ledger.read_seal(self.location)
        except DamageError:
            return Found.INCOMPLETE, ""
        if seal is None or find_damage(self.location, seal):
            return Found.INCOMPLETE if seal else Found.UNFINISHED, ""
        stored = seal.facts.get("scope", {})
        extra = [name for name in scope if set(stored[name]) - set(scope[name])]
        if all(set(scope[name]) <= set(stored[name]) for name in scope):
            return Found.MORE if extra else Found.FINISHED, ""
        return Found.OTHER_JOB if extra else Found.INCOMPLETE, worded(
            "holds a {kind} that differs in {extra}. To add to it, ask for all that it holds as "
            "well; to replace it, pass {overwrite=True}.",
            kind=self.kind.name,
            extra=" and ".join(extra),
        )

    def _other(self, job: dict[str, str], claimed: dict[str, str] | None) -> str:
        differing = [
            key for key in job | (claimed or {}) if job.get(key) != (claimed or {}).get(key)
        ]
        return self._differs_in([key for key in differing if key in job] or differing)

    def _differs_in(self, differing: Sequence[str]) -> str:
        return worded(
            "holds a {kind} from a different job: it differs in {differing}. Choose another "
            "output, or pass {overwrite=True}.",
            kind=self.kind.name,
            differing=" and ".join(differing),
        )

    def _act(self, found: Found, complaint: str) -> Action:
        action = ACTIONS[found][bool(self.overwrite)]
        if action == Action.REFUSE:
            raise StoreError(Message(self.location.name, " ", complaint))
        return action


_UNFINISHED_RUN = "holds an unfinished run. Choose another output."
_FOREIGN = (
    "exists and is not a bartsobol store, so it is never replaced. "
    "Choose another output, or remove it yourself."
)


class Decision(NamedTuple):
    """What a job will do at an output. Nothing there changes until it claims the place."""

    output: Output
    target: Ledger
    found: Found
    action: Action

    def claim(self, n_tasks: int, keep: Iterable[str] = (), where: Where = "anywhere") -> Ledger:
        """Take the store for the job. If workers cannot see it, leave it as it was."""
        output, target = self.output, self.target
        before: Claim | None = ledger.read_claim(target.location)
        if where != "here":
            require_visible(target.location)
        if before is None:
            target.claim(n_tasks)
        if (claimed := output.claimed_job()) != target.job:
            # Another run may have come first since the decision.
            if claimed:
                output.allow_replacing(target.job, claimed)
            target.take_over(n_tasks, keep)
        elif self.found not in (Found.NOTHING, Found.UNFINISHED) or (
            before and before.format_version != target.kind.version
        ):
            target.reopen(n_tasks)
        else:
            target.expect(n_tasks)
        try:
            if where != "here":
                require_visible(target.location)
        except StoreError:
            if before is None and not keep:
                target.abandon()
            raise
        return target


def named_output(path: PathLike, options: Options, kind: Kind, overwrite: bool) -> Output:
    """Locate the output that a user named, and warn if the name promises another format."""
    location = locate(path, options)
    if _FILE_NAME.search(location.name):
        fact = f"{location.name} is written as a Zarr store, which is a folder, whatever its name"
        remedy = _FOR_A_TABLE if kind.name == RESULT.name else "End its name in .zarr."
        warn(Message(fact, " says. ", remedy))
    return Output(location, kind, overwrite)
