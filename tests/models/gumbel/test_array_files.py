"""The files of a resumable climatology return what was stored, or say that they are damaged."""

from contextlib import suppress

import numpy as np
import pytest

from gridpp._errors import InputError
from gridpp.models.gumbel.climatology._array_files import load_arrays, save_arrays

ARRAYS = [np.arange(6, dtype=np.int8).reshape(2, 3), np.zeros((2, 0, 4), np.float32), np.arange(6.0).reshape(2, 3).T]


def assert_is_what_was_stored(arrays):
    for found, stored in zip(arrays, ARRAYS, strict=True):
        np.testing.assert_array_equal(found, stored, strict=True)


def test_arrays_come_back_as_they_were(tmp_path):
    assert_is_what_was_stored(load_arrays(tmp_path / save_arrays(tmp_path, ARRAYS)))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::SyntaxWarning", "ignore::UserWarning")
def test_no_damage_gives_other_values(tmp_path):
    path = tmp_path / save_arrays(tmp_path, ARRAYS)
    whole = path.read_bytes()
    for position in range(len(whole)):
        path.write_bytes(whole[:position])
        with pytest.raises(InputError, match="damaged"):
            load_arrays(path)
        for bit in (0, 1 + position % 7):
            changed = bytearray(whole)
            changed[position] ^= 1 << bit
            path.write_bytes(changed)
            # Some changes to a header, such as to its padding, leave its meaning as it was.
            with suppress(InputError):
                assert_is_what_was_stored(load_arrays(path))
