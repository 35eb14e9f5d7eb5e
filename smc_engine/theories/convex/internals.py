"""What we use of cvxpy beyond its public interface. No other module reaches inside it."""

from typing import Any

from cvxpy.atoms.affine.add_expr import AddExpression as AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom as AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression as DivExpression
from cvxpy.atoms.affine.binary_operators import MulExpression as MulExpression
from cvxpy.atoms.affine.binary_operators import multiply as multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to as broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate as Concatenate
from cvxpy.atoms.affine.hstack import Hstack as Hstack
from cvxpy.atoms.affine.index import index as index
from cvxpy.atoms.affine.index import special_index as special_index
from cvxpy.atoms.affine.promote import Promote as Promote
from cvxpy.atoms.affine.reshape import reshape as reshape
from cvxpy.atoms.affine.sum import Sum as Sum
from cvxpy.atoms.affine.transpose import transpose as transpose
from cvxpy.atoms.affine.unary_operators import NegExpression as NegExpression
from cvxpy.atoms.affine.vstack import Vstack as Vstack
from cvxpy.atoms.atom import Atom as Atom
from cvxpy.atoms.elementwise.power import Power as Power
from cvxpy.atoms.pnorm import Pnorm as Pnorm
from cvxpy.reductions import Dcp2Cone as Dcp2Cone
from cvxpy.reductions import InverseData as InverseData
from cvxpy.utilities.coeff_extractor import CoeffExtractor as CoeffExtractor


def own_domain(atom: Atom) -> list[Any]:
    """Return the constraints that the atom itself puts on its arguments."""
    return list(atom._domain())
