"""The choice between NumPy and the compiled kernels."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.exact.operators import Operators
from reliagym.support.resources import thread_count


@contextmanager
def operators(grid: Grid) -> Iterator[Operators]:
    """The quickest operators for this grid. Their threads end with the block."""
    if grid.tiled:
        from reliagym.oracle.exact.tiled import TiledOperators

        with ThreadPoolExecutor(max(thread_count() - 1, 1)) as pool:
            yield TiledOperators(grid, pool)
    elif grid.compiled:
        from reliagym.oracle.exact.tiled import LogOperators

        yield LogOperators(grid)
    else:
        yield Operators(grid)
