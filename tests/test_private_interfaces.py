"""Each private interface of a dependency has one home and an upper bound, and is tried here.

Those of numba are tried in `smc_engine/test_kernel_cache.py`.
"""

import re
import tomllib
from pathlib import Path

import cvxpy as cp
import numpy as np
import onnx
import pytest

from nnverify.formats.networks import onnx_schema
from smc_engine.theories.convex.canonical import Columns, domain_of

ROOT = Path(__file__).parents[1]
HOMES = {
    "cvxpy": (r"from cvxpy\.(atoms|reductions|utilities)|\._domain\(\)", "internals.py"),
    "numba": (r"\b_nrt\b|numba\.core\.", "kernel_cache.py"),
    "onnx": (r"_pb2\b", "onnx_schema.py"),
    "python-sat": (r"\bpysolvers\b", "search.py"),
}


@pytest.mark.parametrize("package", HOMES)
def test_one_file_and_an_upper_bound(package):
    pattern, home = HOMES[package]
    sources = [*ROOT.glob("smc_engine/**/*.py"), *ROOT.glob("nnverify/**/*.py")]
    assert [p.name for p in sources if re.search(pattern, p.read_text("utf-8"))] == [home]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert any(re.fullmatch(rf"{package}>=.*,<.*", each) for each in project["dependencies"])


def test_onnxs_generated_module_stands_alone():
    assert onnx_schema.proto is not onnx, "onnx has moved it, so every command starts slowly"
    model = onnx.ModelProto(ir_version=7).SerializeToString()
    assert onnx_schema.proto.ModelProto.FromString(model).ir_version == 7


def test_pysolvers_takes_the_arguments_that_the_search_gives_it():
    import pysolvers
    from pysat.solvers import Cadical195

    solver = Cadical195(bootstrap_with=[[-1, -2]])
    assert pysolvers.cadical195_solve(solver.cadical, [1], 0)
    assert pysolvers.cadical195_model(solver.cadical) == [1, -2]
    assert not pysolvers.cadical195_solve(solver.cadical, [1, 2], 0)
    assert sorted(pysolvers.cadical195_core(solver.cadical, [1, 2])) == [1, 2]


def test_cvxpy_gives_coefficients_in_fortran_order_and_the_domains_of_atoms():
    x, gain = cp.Variable((2, 2)), np.array([[1.0, 2.0], [3.0, 4.0]])
    system, matrix = Columns().affine([gain @ x + 5]), np.zeros((4, 4))
    matrix[system.rows, system.columns] = system.values
    assert np.array_equal(matrix, np.kron(np.eye(2), gain))
    assert system.h.tolist() == [5] * 4
    x.value = -gain
    assert np.array_equal(*(part.residual for part in domain_of(cp.inv_pos(x))), gain)
