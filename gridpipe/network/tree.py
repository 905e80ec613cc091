"""A radial feeder's shape."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Ints


@dataclass(frozen=True)
class Tree:
    """Bus 0 is the root. Branch `e` ends at bus `e + 1` and starts at bus `parent[e]`."""

    buses: tuple[str, ...]
    parent: Ints

    @classmethod
    def from_branches(cls, root_bus: str, branches: pd.DataFrame) -> "Tree":
        """The tree of a table with `from_bus` and `to_bus`, its branches in the table's order."""
        buses = (root_bus, *branches["to_bus"])
        index = {bus: i for i, bus in enumerate(buses)}
        if len(index) < len(buses):
            raise ValueError("not radial: a bus is fed twice")
        if unfed := set(branches["from_bus"]) - set(index):
            raise ValueError(f"not radial: nothing feeds bus {min(unfed)!r}")
        tree = cls(buses, np.array([index[bus] for bus in branches["from_bus"]], dtype=np.int64))
        if len(tree.downward) < len(branches):
            raise ValueError("not radial: some branches form a loop")
        return tree

    @cached_property
    def downward(self) -> list[int]:
        """The branches in breadth-first order from the root."""
        leaving = defaultdict(list)
        for branch, bus in enumerate(self.parent):
            leaving[bus].append(branch)
        order = list(leaving[0])
        for branch in order:
            order.extend(leaving[branch + 1])
        return order

    @cached_property
    def paths(self) -> Bools:
        """(buses, branches): whether the branch lies between the root and the bus."""
        paths = np.zeros((len(self.buses), len(self.parent)), dtype=bool)
        for branch in self.downward:
            paths[branch + 1] = paths[self.parent[branch]]
            paths[branch + 1, branch] = True
        return paths

    @property
    def layers(self) -> Ints:
        """(branches,): 1 next to the root, 2 below those, and so on."""
        return self.paths[1:].sum(axis=1)

    def index(self, buses: pd.Series | list[str]) -> Ints:
        """The numbers of the named buses."""
        number = {bus: i for i, bus in enumerate(self.buses)}
        return np.array([number[bus] for bus in buses], dtype=np.int64)
