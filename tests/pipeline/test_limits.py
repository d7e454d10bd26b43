"""A size that cannot be met is refused by name, before memory is taken."""

import tracemalloc

import pytest
from limits import calls

from pynpiv import NPIVError

CALLS = calls()


@pytest.mark.parametrize(("words", "call"), CALLS, ids=[words for words, _ in CALLS])
def test_a_size_beyond_its_limit(words, call):
    tracemalloc.start()
    try:
        with pytest.raises(NPIVError, match=words):
            call()
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
