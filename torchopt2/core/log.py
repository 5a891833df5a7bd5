"""A table of iterations, for a solve that was asked to be verbose."""

from __future__ import annotations

import math

from torchopt2.core.result import Iterate


class IteratePrinter:
    """A callback that prints each of the first 60 iterates, and then one a second."""

    def __init__(self) -> None:
        self._lines, self._shown = 0, -math.inf

    def __call__(self, iterate: Iterate) -> None:
        if self._lines == 0:
            print("iteration          objective     error   seconds")
        if self._lines < 60 or iterate.seconds >= self._shown + 1:
            self._lines, self._shown = self._lines + 1, iterate.seconds
            figures = f"{iterate.fun:18.9e} {iterate.optimality:9.1e} {iterate.seconds:9.2f}"
            print(f"{iterate.nit:9} {figures}", flush=True)
