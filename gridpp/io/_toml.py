"""Files of settings."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from gridpp._errors import InputError


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    try:
        raw = Path(path).read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: the file is not UTF-8. Save it in that encoding.") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path.") from error
    except ValueError as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. Put text in straight quotes, and paths with backslashes in "
            "single ones."
        ) from error
