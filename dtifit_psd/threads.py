"""Share work among threads. The kernel, NumPy and the compressors release the GIL as they work."""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import copy_context
from typing import TypeVar

BLAS_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
Item = TypeVar("Item")
Result = TypeVar("Result")


def single_threaded_blas() -> AbstractContextManager[object]:
    """The cores go to workers, and results then cannot depend on BLAS's thread count."""
    if all(os.environ.get(name) == "1" for name in BLAS_THREAD_VARIABLES):
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def map_on_threads(
    work: Callable[[Item], Result], items: Sequence[Item], jobs: int
) -> list[Result]:
    """[work(item) for item in items], on this thread and up to `jobs` − 1 others.

    After an error or Ctrl-C no more items are begun, and it is raised once those in hand are done.
    Of several errors, that of the first item is raised.
    """
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}
    numbers = list(range(len(items)))
    waiting = iter(numbers)

    def take_turns() -> None:
        for number in waiting:
            try:
                results[number] = work(items[number])
            except Exception as error:
                numbers.clear()
                errors[number] = error
            except BaseException as stop:  # Ctrl-C comes before any error
                numbers.clear()
                errors[-1] = stop

    helpers = []
    try:
        with suppress(RuntimeError):  # where no more threads are allowed, fewer do the work
            for _ in range(min(jobs, len(items)) - 1):
                # The context holds NumPy's rules for floating-point errors.
                helper = threading.Thread(target=copy_context().run, args=[take_turns])
                helper.start()
                helpers.append(helper)
        take_turns()
    finally:
        numbers.clear()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(items))]
