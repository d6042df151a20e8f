"""Forms of degree two and four in a direction g, and their Gram matrices.

A quartic is held as its 15 polynomial coefficients, in the order of `MONOMIALS`. With m(g) the six
monomials of degree two, G is a Gram matrix of the quartic m(g)ᵀ G m(g). By Hilbert's theorem, a
quartic in three variables is nowhere negative exactly when one of its Gram matrices is positive
semi-definite.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product

import numpy as np

from dtifit_psd.solver import symmetric as sym

# The components of a quartic, as each tool stores them.
MRTRIX_ORDER = "xxxx yyyy zzzz xxxy xxxz xyyy xzzz yyyz yzzz xxyy xxzz yyzz xxyz xyyz xyzz"
DIPY_ORDER = "xxxx yyyy zzzz xxxy xxxz xyyy yyyz xzzz yzzz xxyy xxzz yyzz xxyz xyyz xyzz"


def _monomials(degree: int) -> list[str]:
    return ["".join(axes) for axes in combinations_with_replacement("xyz", degree)]


def _products(factors: Sequence[Sequence[str]]) -> np.ndarray:
    """(monomials, *lengths): 1 where one monomial of each list multiplies to that monomial."""
    names = ["".join(sorted("".join(choice))) for choice in product(*factors)]
    table = np.equal.outer(_monomials(len(names[0])), names)
    return table.reshape(-1, *map(len, factors)).astype(float)


MONOMIALS = _monomials(4)
TERMS = len(MONOMIALS)
# The coefficients of the form with Gram matrix G are the sums of these patterns times G.
QUARTIC_PATTERNS = _products([_monomials(2)] * 2)  # (15, 6, 6)
QUADRATIC_PATTERNS = _products([_monomials(1)] * 2)  # (6, 3, 3)
_TENSOR_PATTERNS = _products([_monomials(1)] * 4)  # (15, 3, 3, 3, 3)
# How many components of a symmetric tensor share each coefficient.
MULTIPLICITY = _TENSOR_PATTERNS.sum(axis=(1, 2, 3, 4))

# From a tensor's orthonormal coordinates to the coefficients of D(g), and of D(g)·|g|².
QUADRATIC_FORM = np.einsum("aij,cij->ac", QUADRATIC_PATTERNS, sym.unpack(np.eye(6)))
TIMES_SQUARED_LENGTH = np.einsum("aijkk,cij->ac", _TENSOR_PATTERNS, sym.unpack(np.eye(6)))
ISOTROPIC = TIMES_SQUARED_LENGTH @ sym.identity(3)  # |g|⁴
# (15, 6, 6): from two tensors' coordinates to the coefficients of the product of their forms.
PRODUCTS = QUADRATIC_FORM.T @ QUARTIC_PATTERNS @ QUADRATIC_FORM


def monomials_at(directions: np.ndarray) -> np.ndarray:
    """The monomials (N, 15) at directions (N, 3). Times the coefficients, they give V(g)."""
    axes = [["xyz".index(axis) for axis in name] for name in MONOMIALS]
    return directions[:, axes].prod(axis=-1)


def orthonormal_monomials_at(directions: np.ndarray) -> np.ndarray:
    """The same, scaled so that their condition number does not depend on the frame."""
    return monomials_at(directions) * np.sqrt(MULTIPLICITY)


def paired_components(quartics: np.ndarray) -> np.ndarray:
    """The tensor components Vᵢⱼₖₗ as matrices (6, 6, voxels), by the pairs ij and kl."""
    return (quartics / MULTIPLICITY[:, None])[QUARTIC_PATTERNS.argmax(axis=0)]


def squared_norm(quartics: np.ndarray) -> np.ndarray:
    """The sum of squares of the 81 tensor components, for quartics (15, voxels)."""
    return (1 / MULTIPLICITY) @ np.square(quartics)


def sphere_mean(quartics: np.ndarray) -> np.ndarray:
    """The mean over all unit directions, for quartics (15, ...)."""
    return ISOTROPIC / MULTIPLICITY / 5 @ quartics


def components(order: str) -> np.ndarray:
    """The 15 × 15 matrix from coefficients to the tensor components named in `order`."""
    return np.diag(1 / MULTIPLICITY)[[MONOMIALS.index(name) for name in order.split()]]


def change_of_frame(transform: np.ndarray) -> np.ndarray:
    """The matrix (..., 15, 15) from V(g) to V(Aᵀg), which goes with taking a tensor D to ADAᵀ."""
    rows = np.einsum("...ik,...jl,aij->...akl", transform, transform, QUADRATIC_PATTERNS)
    # What each monomial of degree two contributes to the others; a quartic's is a product of two.
    pairs = np.tensordot(rows, QUADRATIC_PATTERNS, 2 * ((-2, -1),)) / QUADRATIC_PATTERNS.sum((1, 2))
    first, second = np.divmod(QUARTIC_PATTERNS.reshape(TERMS, -1).argmax(axis=1), 6)
    products = pairs[..., :, None, first] * pairs[..., None, :, second]
    return QUARTIC_PATTERNS.reshape(TERMS, -1) @ products.reshape(*pairs.shape[:-2], 36, TERMS)


def transformed(quartics: np.ndarray, transforms: np.ndarray) -> np.ndarray:
    """As `change_of_frame`, for quartics (15, voxels) with one A each, (voxels, 3, 3)."""
    patterns = _TENSOR_PATTERNS.reshape(TERMS, -1)
    twice = np.einsum("vai,vbj->vabij", transforms, transforms).reshape(-1, 9, 9)
    tensors = (quartics.T / MULTIPLICITY @ patterns).reshape(-1, 9, 9)
    return patterns @ (twice @ tensors @ twice.mT).reshape(-1, 81).T
