"""The resumable jobs of the command line, as Python functions. Only the names in `__all__` are public.

Each function takes paths, writes its output, and returns the output's path. It records its work as that finishes, so
after a kill the same call continues where the last one stopped. A call and the command of the same name are the same
job, and either continues the other. If the output already holds the job's result, nothing is computed.

A job starts worker processes unless it is given a scheduler, so a script must call it under
`if __name__ == "__main__":`. Like the commands, the functions print their progress and what they skip.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gridpp.jobs._interface import aggregate, climatology, crossval, krige, predict, rolling

__all__ = ["aggregate", "climatology", "crossval", "krige", "predict", "rolling"]


# The functions are loaded on first use, so that a command imports only the job that it runs.
def __getattr__(name: str) -> object:
    if name in __all__:
        return getattr(import_module("gridpp.jobs._interface"), name)
    raise AttributeError(f"module 'gridpp.jobs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
