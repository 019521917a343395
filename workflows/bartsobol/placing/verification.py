"""Check every object of a finished store against its digest."""

import itertools

from bartsobol.execution import run_tasks, where_readable
from bartsobol_storage.stores.ledger import Receipt, damaged_keys
from bartsobol_storage.stores.location import Location

_OBJECTS_PER_TASK = 64


def object_groups(seal: Receipt) -> list[dict[str, str]]:
    objects = iter(seal.objects.items())
    return list(iter(lambda: dict(itertools.islice(objects, _OBJECTS_PER_TASK)), {}))


def find_damage(location: Location, seal: Receipt) -> list[str]:
    """List the objects that are missing or altered."""
    groups = object_groups(seal)
    found = run_tasks(damaged_keys, location, groups, "Verifying", where=where_readable(location))
    return list(itertools.chain.from_iterable(found))
