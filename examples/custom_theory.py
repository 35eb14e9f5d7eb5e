"""A plug-in theory: tasks that wait for one another must not wait in a circle."""

from graphlib import CycleError, TopologicalSorter
from itertools import combinations, permutations

import smc_engine as smc


class Acyclic(smc.Theory):
    """Each atom is an edge of a graph, and the true edges form no cycle."""

    def __init__(self, edges):
        self.edges = edges  # {Bool: (earlier, later)}
        self.atoms = list(edges)

    def check(self, active):
        sorter = TopologicalSorter()
        for earlier, later in (self.edges[atom] for atom in active):
            sorter.add(later, earlier)
        try:
            sorter.prepare()
        except CycleError:
            return False  # The engine finds the cycle by itself, as an irreducible conflict.
        return True


TASKS = "abcd"
before = {(s, t): smc.Bool(f"{s} before {t}") for s, t in permutations(TASKS, 2)}
theory = Acyclic({atom: edge for edge, atom in before.items()})
smc.check_theory(theory)

solver = smc.Solver()
solver.add_theory(theory)
solver.add(before[s, t] | before[t, s] for s, t in combinations(TASKS, 2))
print("orders:", len(list(solver.models())))

wishes = [before["a", "b"], before["a", "d"], before["b", "c"], before["c", "a"]]
print("cannot all hold:", solver.solve(assuming=wishes).core)
