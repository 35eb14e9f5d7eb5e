"""From inequalities over one step to a bound on the chance of failure, by a union bound."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nnverify.certificates.barrier import MOST_STEPS, Barrier, Chain, Link, Quadratic, Separation
from nnverify.checker import Checker, Rejected, require
from nnverify.checker.barrier.dynamics import Dynamics
from nnverify.checker.barrier.hazards import Hazard, Obligations, lagrangian
from nnverify.checker.barrier.inequality import Inequality, excess_of
from nnverify.checker.barrier.quadratic import (
    expectation,
    hull_of,
    lowered,
    raised,
    require_numbers,
    well_formed,
)
from nnverify.model.barrier_bounds import Sum, Terms


class UnionBound:
    """Checks a barrier part by part. A search may go on to add the parts that it finds."""

    def __init__(self, checker: Checker, barrier: Barrier) -> None:
        self._checker, problem = checker, checker.problem
        require_numbers(barrier.box, (problem.dimension, 2))
        self.obligations = Obligations(problem, barrier.last, barrier.goal, barrier.invariant)
        self._dynamics = self.obligations.dynamics
        self.barrier = replace(barrier, tube=(), separations=(), chains=())  # as far as is checked
        self.sections = [] if barrier.start is None else [self._sized(barrier.start)]
        self.end: int | None = None  # the step from which the tube shows that no run goes on
        self.covered: set[tuple[int, int]] = set()  # hazards, each with a step
        self._chains: list[Terms] = []
        for done, link in enumerate(barrier.tube):
            checker.progress("Checking the tube", done, len(barrier.tube))
            self.extend(link)
        for separation in barrier.separations:
            self.separate(separation)
        for done, chain in enumerate(barrier.chains):
            checker.progress("Checking the chains", done, len(barrier.chains))
            self.add(chain)

    def open(self) -> dict[int, list[int]]:
        """Return the steps of each hazard that nothing covers yet."""
        return self.obligations.open(self.covered, self.end)

    @np.errstate(all="ignore")
    def extend(self, link: Link) -> None:
        """Add a section to the tube: E exp q_(k+1) <= exp max(q_k, floor), wherever q_k < 0."""
        k, q = len(self.sections) - 1, self._sized(link.q)
        require(self.end is None and 0 <= k < MOST_STEPS, "the tube cannot go on")
        m, f = self.obligations.dynamics_at(k), expectation(q, self._dynamics.noise(k))
        inequality = Inequality(m, f, self.sections[k], link.proof.floor, capped=False)
        excess = excess_of(self._checker, inequality, link.proof)
        if excess == -math.inf:
            self.end = k
        else:
            section = lowered(q, excess)
            self.covered.update((index, k + 1) for index in self.obligations.missed_by(section))
            self.sections.append(section)
        self.barrier = replace(self.barrier, tube=(*self.barrier.tube, link))

    @np.errstate(all="ignore")
    def separate(self, separation: Separation) -> None:
        """Show that a section misses a hazard: -multipliers·G < 0 throughout it."""
        index, k, proof = separation.hazard, separation.step, separation.proof
        require(min(index, k) >= 0, "there is no such hazard or step")
        hazard = self.obligations.hazards[index]
        f = lagrangian(hazard, separation.multipliers)
        inequality = Inequality(hazard, f, self.sections[k], proof.floor, capped=False)
        require(excess_of(self._checker, inequality, proof) < 0, "the tube may meet a hazard")
        self.covered.add((index, k))
        self.barrier = replace(self.barrier, separations=(*self.barrier.separations, separation))

    @np.errstate(all="ignore")
    def add(self, chain: Chain) -> Terms:
        """Cover a hazard at the chain's steps, and return the term for each."""
        steps = chain.steps
        require(chain.hazard >= 0 and 0 <= steps[0] <= steps[-1] <= MOST_STEPS, "no such steps")
        require(np.diff(steps) > 0, "a chain's steps are not in order")
        is_single = len(steps) == 1 and len(chain.links) > steps[0]
        require(is_single or self._dynamics.system.constant_noise, "the noise changes with time")
        links = list(self._induction(chain))
        terms = Terms.joined(term(self._dynamics, *links[k], k) for k in steps)
        self._chains.append(terms)
        self.covered.update((chain.hazard, k) for k in steps)
        self.barrier = replace(self.barrier, chains=(*self.barrier.chains, chain))
        return terms

    def _induction(self, chain: Chain) -> Iterator[tuple[Quadratic, float]]:
        """Yield q and β for j = 0, 1, …: exp q + β bounds the chance of the hazard j steps on."""
        dynamics, last = self._dynamics, chain.steps[-1]
        hazard, base = self.obligations.hazards[chain.hazard], chain.links[0]
        # On the hazard -multipliers·G >= 0. So there q >= 0, if the floor cannot stand in for it.
        f = lagrangian(hazard, chain.multipliers)
        q, floor, _ = self._step_back(hazard, f, base, self._hull(chain, 0))
        require(floor < 0, "a chain does not start from its hazard")
        yield q, (constant := 0.0)
        for j in range(1, last + 1):
            if j <= len(chain.links):
                f = expectation(q, dynamics.noise(last - j))
            if j < len(chain.links):
                q, floor, _ = self._step_back(dynamics, f, chain.links[j], self._hull(chain, j))
            elif j == len(chain.links):
                if chain.repeat is None:
                    raise Rejected("a chain is too short for its steps")
                q, floor, excess = self._step_back(dynamics, f, Link(q, chain.repeat), None)
            else:  # the same inequality holds for q and its floor, both raised; it is rounded up
                floor += excess + 4 * math.ulp(abs(floor) + abs(q.offsets[0]) + excess)
                q = raised(q, excess)
            constant += math.exp(min(floor, 0.0))
            yield q, constant

    def _step_back(
        self, m: Dynamics | Hazard, f: Quadratic, link: Link, hull: Quadratic | None
    ) -> tuple[Quadratic, float, float]:
        """Return q and a floor with min(0, f(m(x))) <= max(q(x), floor), and what raised them."""
        inequality = Inequality(m, f, self._sized(link.q), link.proof.floor, True, hull)
        # It may not be negative: where q >= 0 nothing was proven, and q must stay so.
        excess = max(excess_of(self._checker, inequality, link.proof), 0.0)
        return raised(link.q, excess), math.nextafter(link.proof.floor + excess, math.inf), excess

    def _hull(self, chain: Chain, j: int) -> Quadratic | None:
        """The tube's term counts the runs that leave it, so link j need only hold within it."""
        return hull_of(sections_at(self.sections, chain.steps, j), chain.links[j].hull)

    @np.errstate(all="ignore")
    def conclude(self) -> Barrier:
        """Return the barrier, once it covers every way to fail, and keep its sum as a lemma."""
        barrier, must_arrive = self.barrier, self._checker.problem.property.terminal > 0
        is_over = self.end is not None or bool(barrier.goal)
        require(is_over or not must_arrive, "it does not show that runs arrive")
        require(is_over or barrier.last >= self._checker.horizon, "it stops short of the horizon")
        require(not self.open(), "a hazard is not covered")
        names = [hazard.name for hazard in self.obligations.hazards]
        labels = [(names[chain.hazard], k, k) for chain in barrier.chains for k in chain.steps]
        parts = self._chains
        if self.sections:
            floors = sum(math.exp(link.proof.floor) for link in barrier.tube)
            parts = [term(self._dynamics, self.sections[0], floors, 1), *parts]
            labels.insert(0, ("all remote hazards", 1, len(self.sections) - 1))
        terms = _with_undefined_steps(Terms.joined(parts), [last for _, _, last in labels])
        since = max(barrier.last if self.end is None else self.end, 1) if must_arrive else 1
        self._checker.lemmas[barrier] = Sum(barrier.box, since, terms, labels)
        return barrier

    def _sized(self, q: Quadratic) -> Quadratic:
        return well_formed(q, len(self._dynamics.box))


def sections_at(sections: list[Quadratic], steps: Sequence[int], j: int) -> list[Quadratic]:
    """Return the sections j steps before each of `steps`, or none if the tube is too short."""
    return [sections[k - j] for k in steps if k >= j] if steps[-1] - j < len(sections) else []


def term(dynamics: Dynamics, q: Quadratic, constant: float, first: int) -> Terms:
    """Turn a bound exp q + constant at a point into one at a state, from the horizon `first` on."""
    n = dynamics.system.dimension
    if len(q.centre) > n:  # the carried draws drop out exactly, if q is centred on their means
        require(q.centre == dynamics.lifted(q.centre[:n]), "a quadratic is off the draws' means")
        q = expectation(q, dynamics.first_draws)
    columns = first, constant, q.centre[:n], q.rows[:, :n], q.offsets
    return Terms._make(np.array([column]) for column in columns)


def _with_undefined_steps(terms: Terms, lasts: list[int]) -> Terms:
    """Term t covers the undefined steps before `lasts[t]`. Let one reach as far as each horizon."""
    firsts, reached = terms.firsts.copy(), 0
    for t in np.lexsort(np.array([firsts, lasts])):
        if lasts[t] > reached:
            firsts[t], reached = min(firsts[t], reached + 1), lasts[t]
    return terms._replace(firsts=firsts)
