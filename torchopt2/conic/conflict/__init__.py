"""Why a program is infeasible."""

from torchopt2.conic.conflict.search import Conflict, conflict

__all__ = ["Conflict", "conflict"]
