"""Snapshot in, verified plan out: reduce, Stage 1, Stage 2, verify."""

from gridmend.planner.planner import Planner

__all__ = ["Planner"]
