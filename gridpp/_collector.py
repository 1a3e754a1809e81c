"""Less work for Python's collector of reference cycles, in the processes that a command owns."""

import atexit
import gc

#: The collector runs after so many new objects. With Python's default of 700, it takes a fifth of the time of imports.
_NEW_OBJECTS = 20_000


def collect_less() -> None:
    """Look for cycles less often, and not at all when the process ends, where that takes most of a second."""
    gc.set_threshold(_NEW_OBJECTS)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
