"""Check every object of a finished store against its digest."""

import itertools

from bartsobol.execution import run_tasks, where_readable
from bartsobol_storage.stores.ledger import Receipt, damaged_keys
from bartsobol_storage.stores.location import Location

_OBJECTS_PER_TASK = 64


def object_groups(seal: Receipt) -> list[dict[str, str]]:
    """Share a store's objects, with their digests, out among tasks."""
    objects = list(seal.objects.items())
    starts = range(0, len(objects), _OBJECTS_PER_TASK)
    return [dict(objects[first : first + _OBJECTS_PER_TASK]) for first in starts]


def find_damage(location: Location, seal: Receipt) -> list[str]:
    """List the objects that are missing or altered."""
    groups = object_groups(seal)
    found = run_tasks(damaged_keys, location, groups, "Verifying", where=where_readable(location))
    return list(itertools.chain.from_iterable(found))
