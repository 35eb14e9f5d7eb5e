"""The paper's bounds, from a partition: build its cells, ask the queries, and propagate.

Each round of cuts gives a graph of its own, and a cell keeps its parent's bound where that is less.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from nnverify.certificates.partition import Partition
from nnverify.checker import Checker, require
from nnverify.checker.paper.facets import FacetGraph
from nnverify.checker.paper.graph import Edges, Setting, TransitionGraph
from nnverify.checker.paper.journal import Journal
from nnverify.checker.paper.mass import MassGraph
from nnverify.checker.paper.propagation import Recursion, failure_bounds
from nnverify.model.cell_bounds import CellBounds
from nnverify.model.features import require_plain, require_snn_smc
from nnverify.step.pieces import FAR_MASSES
from smc_engine.arrays import Array

_GRAPHS: dict[str, type[TransitionGraph]] = {"facets": FacetGraph, "mass": MassGraph}


def check(checker: Checker, certificate: Partition) -> CellBounds:
    newest = round_of(checker, certificate)
    graph = newest.graph
    if certificate.asked is None:
        return CellBounds(graph.cells, np.min(list(newest.upper.values()), axis=0))
    edges = graph.edges(graph.answers(certificate.asked))
    unmerged = Recursion((), certificate.normalize)
    return CellBounds(graph.cells, failure_bounds(graph, edges, unmerged))


@dataclass(eq=False)
class Round:
    """The graph of a certificate's last round, and the bounds that its cells have `inherited`."""

    certificate: Partition
    graph: TransitionGraph
    inherited: Mapping[Recursion, Array]

    @cached_property
    def edges(self) -> list[Edges]:
        return self.graph.edges(self.graph.answers())

    @cached_property
    def upper(self) -> dict[Recursion, Array]:
        """Bounds (horizon + 1, cells) by each recursion that the certificate allows."""
        sweep = partial(failure_bounds, self.graph, self.edges)
        return {r: sweep(r, self.inherited.get(r, 1.0)) for r in _recursions(self.certificate)}

    def refined(self, cuts: Array) -> "Round":
        graph, parents = self.graph.split(cuts)
        inherited = {recursion: upper[:, parents] for recursion, upper in self.upper.items()}
        return Round(self.certificate.refined(cuts), graph, inherited)


def round_of(checker: Checker, certificate: Partition) -> Round:
    """Return the certificate's last round, going on from the newest lemma if it refines that."""
    newest: Round | None = checker.lemmas.get(Round)
    if newest is None or not certificate.refines(newest.certificate):
        newest = _first_round(checker, certificate)
    for cuts in certificate.rounds[len(newest.certificate.rounds) :]:
        newest = checker.lemmas[Round] = newest.refined(cuts)
    checker.lemmas[Round] = newest
    return newest


def journal_of(checker: Checker) -> Journal:
    journal: Journal = checker.lemmas.setdefault(Journal, Journal())
    return journal


def resume(checker: Checker, certificate: Partition | None, texts: Mapping[str, str]) -> None:
    """Take up a run: its journal's `texts` are believed as its stored bounds are. No audit does.

    Where the stored bounds are all that the next round inherits, earlier graphs are not rebuilt.
    """
    journal_of(checker).texts.update(texts)
    if certificate is None or len(recursions := _recursions(certificate)) > 1:
        return
    graph, stored = _first_round(checker, certificate).graph, checker.bounds(certificate)
    for cuts in certificate.rounds:
        graph, _ = graph.split(cuts)
    if isinstance(stored, CellBounds) and all(
        map(np.array_equal, vars(stored.cells).values(), vars(graph.cells).values())
    ):
        checker.lemmas[Round] = newest = Round(certificate, graph, {})
        newest.upper = {recursions[0]: stored.upper}


def _first_round(checker: Checker, certificate: Partition) -> Round:
    problem, margins = checker.problem, np.array(certificate.margins)
    require_snn_smc(problem, "the paper's method")
    require_plain(problem, checker.horizon, "the paper's method")
    require(len(certificate.counts) == problem.dimension, "the grid has other axes than the state")
    require([count >= 1 for count in certificate.counts], "the grid has no cells")
    require(FAR_MASSES[0] <= certificate.far <= FAR_MASSES[1], "the far mass is out of range")
    require(np.diff(margins, prepend=0.0) > 0, "the margins of merging do not rise from 0")
    require(len(margins) <= np.iinfo(np.uint8).max, "there are too many margins of merging")
    options = replace(certificate, rounds=(), asked=None)
    means = checker.memory, checker.workers, checker.progress, journal_of(checker)
    setting = Setting(problem, checker.horizon, options, *means)
    return Round(options, _GRAPHS[certificate.theory].first(setting), {})


def _recursions(certificate: Partition) -> list[Recursion]:
    """Merging is greedy, so only the best of all weaker recursions is sure to be no looser."""
    own = Recursion(certificate.margins, certificate.normalize)
    return own.and_weaker() if certificate.theory == "facets" else [own]
