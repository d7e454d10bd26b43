"""Python's parser, for one thread at a time.

Some releases of Python 3.11 and 3.12 raise a SystemError if two threads build syntax trees at once,
as Dask's threads would.
"""

import ast
import threading
from typing import Any

#: To be held during any call that parses code, such as one of formulaic's.
PARSING = threading.RLock()


def parsed(code: str, mode: str = "exec") -> Any:
    with PARSING:
        return ast.parse(code, mode=mode)
