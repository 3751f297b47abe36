"""The process-wide random streams, which users' own policies may draw from."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


def global_states() -> list[Any]:
    torch = sys.modules.get("torch")
    return [random.getstate(), np.random.get_state(), torch and torch.get_rng_state().numpy()]


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed Python's, NumPy's and torch's streams, and put them back as they were afterwards."""
    python, numpy, tensor = global_states()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    if tensor is not None:
        sys.modules["torch"].default_generator.manual_seed(seed % 2**64)
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        if tensor is not None:
            sys.modules["torch"].set_rng_state(sys.modules["torch"].from_numpy(tensor))
