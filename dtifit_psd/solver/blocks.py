"""Solve a broadcast batch a block at a time, so that memory is bounded and cores can share it."""

from collections.abc import Callable
from math import ceil, prod

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.solver import checks
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.solver.dispatch import kernel_serves, solve_packed
from dtifit_psd.solver.interior import CONDITION_LIMIT
from dtifit_psd.solver.settings import SolverSettings
from dtifit_psd.solver.solution import Answers, Outcome, Solution
from dtifit_psd.threads import map_on_threads

BLOCK_VALUES = 1 << 18  # of each working array: 2 MB, whatever the batch's size
KERNEL_BLOCK = 256  # problems; lanes stand idle at a block's end, so it should not be smaller
WIDEST_VECTOR = 8

# From a block of each of the caller's two arrays to operators and targets, both packed.
Former = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Stack:
    """An array whose leading axes index problems, read in blocks without broadcasting a copy."""

    def __init__(self, array: np.ndarray, item_axes: int) -> None:
        self.array = array
        self.batch, self.item = array.shape[:-item_axes], array.shape[-item_axes:]
        self.shared = prod(self.batch) == 1

    def block(self, batch: tuple[int, ...], part: slice) -> np.ndarray:
        """The items of `part` of the flattened batch, or the one item that all of them share."""
        if self.shared:
            items = self.array.reshape(1, *self.item)
        elif self.batch == batch and self.array.flags.c_contiguous:
            items = self.array.reshape(-1, *self.item)[part]
        else:
            which = np.unravel_index(np.arange(part.start, part.stop), batch)
            items = np.broadcast_to(self.array, batch + self.item)[which]
        return np.ascontiguousarray(items, np.float64)


def _batch_shape(left: Stack, right: Stack) -> tuple[int, ...]:
    if left.batch == right.batch:
        return left.batch
    try:
        return np.broadcast_shapes(left.batch, right.batch)
    except ValueError as error:
        raise InputError(
            f"The operators have batch shape {left.batch} and the data {right.batch}. "
            "Give one operator, or one for each problem."
        ) from error


def _block_length(
    left: Stack, right: Stack, count: int, size: int, settings: SolverSettings, jobs: int
) -> int:
    given_values = max(prod(right.item), 0 if left.shared else prod(left.item))
    length = max(1, BLOCK_VALUES // max(size**2, given_values))
    if count <= min(length, WIDEST_VECTOR) or not kernel_serves(size, settings):
        return length  # not by `jobs`: NumPy's rounding can depend on a block's length
    if given_values <= size**2:
        length = max(length, KERNEL_BLOCK)
    return min(length, max(WIDEST_VECTOR, ceil(count / jobs)))


def _refuse_operator(name: str, operator: np.ndarray) -> None:
    checks.require_finite(name, operator)
    spectrum = np.linalg.eigvalsh(operator + operator.T) / 2
    if np.abs(operator - operator.T).max() > checks.ASYMMETRY_LIMIT * abs(spectrum.mean()):
        raise InputError(
            f"{name} is not symmetric. Give a self-adjoint operator, in the coordinates of "
            "dtifit_psd.pack."
        )
    raise InputError(
        f"{name} is singular or not positive definite: its eigenvalues run from "
        f"{spectrum[0]:.3g} to {spectrum[-1]:.3g}. It needs {len(operator)} independent "
        f"measurements and a condition number well below {CONDITION_LIMIT:g}."
    )


def _gather(
    solve_block: Callable[[slice], Answers], parts: list[slice], whole: Answers, jobs: int
) -> Answers:
    """Fill `whole` from its parts. Of several errors, that of the first part is raised."""

    def fill(part: slice) -> list:
        block = solve_block(part)
        whole.put(part, block)
        return block.history or []

    histories = map_on_threads(fill, parts, jobs)
    return whole._replace(history=[entry for history in histories for entry in history])


def solve_blocks(
    name: str,
    left: Stack,
    right: Stack,
    form: Former,
    order: int,
    settings: SolverSettings,
    jobs: int,
) -> Solution:
    """Solve the problems that `form` makes of two stacks. Errors call the operator `name`."""
    settings.sigma_for(order)  # refuses a sigma that is too large, even if no problem iterates
    batch = _batch_shape(left, right)
    count, size = prod(batch), order * (order + 1) // 2

    def solve_block(part: slice) -> Answers:
        operators, targets = form(left.block(batch, part), right.block(batch, part))
        if len(targets) < len(operators):
            targets = np.broadcast_to(targets, (len(operators), size))
        block = solve_packed(operators, targets, settings)
        worst = block.outcome.argmax()
        if block.outcome[worst] == Outcome.BAD_OPERATOR.value:
            where = "" if left.shared else f" of problem {part.start + worst}"
            _refuse_operator(name + where, operators[0 if left.shared else worst])
        return block._replace(x=sym.unpack(block.x))

    length = _block_length(left, right, count, size, settings, jobs)
    if 0 < count <= length:
        answers = solve_block(slice(0, count))
    else:
        parts = [slice(first, min(first + length, count)) for first in range(0, count, length)]
        whole = Answers.blank(count, 0)._replace(x=np.empty((count, order, order)))
        answers = _gather(solve_block, parts, whole, jobs)
    return Solution(
        x=answers.x.reshape(*batch, order, order),
        iterations=answers.iterations.reshape(batch),
        gap=answers.gap.reshape(batch),
        converged=answers.certified.reshape(batch),
        outcome=answers.outcome.reshape(batch),
        history=answers.history if settings.history else None,
    )
