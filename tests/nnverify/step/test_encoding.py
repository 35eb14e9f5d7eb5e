"""The compiled encoding of a transition, against exact arithmetic."""

from fractions import Fraction

import numba
import numpy as np

import nnverify as nv
from nnverify.step import augmented, encoding, faces, source
from nnverify.step.augmented import AugmentedSet

exact = np.vectorize(Fraction, otypes=[object])


def test_folding_loses_no_solution_when_digits_cancel():
    rng = np.random.default_rng(0)
    for _ in range(100):
        normals, dynamics = rng.normal(size=(3, 2)), rng.normal(size=(2, 4))
        sizes = np.append(1.0, 10.0 ** rng.integers(-3, 12, 3))
        corner = sizes * np.append(1.0, rng.choice([-1, 1], 3))
        values = exact(normals) @ exact(dynamics) @ exact(corner)
        offsets = np.nextafter(values.astype(float), np.inf)
        table = encoding.folded(normals, offsets, dynamics, sizes)
        room = -exact(table) @ exact(corner)
        assert (room >= 0).all()
        assert (room <= 1e-13 * np.abs(normals) @ np.abs(dynamics) @ sizes).all()


def test_facets_get_unit_variance_at_any_scale_unless_they_have_none():
    covariance = np.array([[1.0, 3.0], [3.0, 9.0]])
    A = np.array([[1e-300, 0], [1e300, 1e300], [3, -1], [3, -1 + 2.0**-40], [0, 0]])
    found = AugmentedSet(nv.Polytope(A, np.abs(A).max(axis=1)), covariance)
    assert found.noisy.tolist() == [True, True, False, True, False]
    np.testing.assert_allclose(found.offsets[found.noisy], [1, 1 / 4, 2.0**40], rtol=1e-13)


def test_a_query_needs_only_what_was_compiled_before_its_clock_started(maze, monkeypatch):
    users = {"rescale": augmented, "standardise": augmented, "meets": faces}
    users |= {"intersect": source, "folded": source}
    calls = {True: set(), False: set()}
    for name, user in users.items():
        kernel = getattr(encoding, name)
        for module in encoding, user:

            def spy(*arguments, kernel=kernel, ahead=module is encoding):
                calls[ahead].add((kernel, *map(numba.typeof, arguments)))
                return kernel(*arguments)

            monkeypatch.setattr(module, name, spy)
    encoding.compile_encoding.cache_clear()
    box = nv.Polytope.box([[10, 14], [24, 27]])
    nv.solve_transition(maze, box, box, 0.1, time_limit=100)
    assert len(calls[False]) == len(users)
    assert calls[False] == calls[True]
