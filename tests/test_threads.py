"""Sharing work among threads."""

import threading
import time

import numpy as np
import pytest

from dtifit_psd.threads import map_on_threads


@pytest.mark.parametrize("jobs", [1, 3, 50])
@pytest.mark.parametrize("count", [0, 1, 20])
def test_results_come_in_the_order_of_the_items(count, jobs):
    def square(number):
        time.sleep(0.001 * (number % 3))
        return number**2

    assert map_on_threads(square, range(count), jobs) == [n**2 for n in range(count)]


def test_the_threads_work_at_once_under_the_callers_floating_point_rules():
    everyone = threading.Barrier(3, timeout=30)

    def rule(_):
        everyone.wait()
        return np.geterr()["divide"]

    with np.errstate(divide="ignore"):
        assert map_on_threads(rule, range(3), 3) == ["ignore"] * 3


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("on_helper", [False, True])
def test_an_error_waits_for_the_work_in_hand_and_begins_no_more(error, on_helper):
    both, finished = threading.Barrier(2, timeout=30), []

    def work(number):
        both.wait()
        if (threading.current_thread() is not threading.main_thread()) == on_helper:
            raise error
        time.sleep(0.2)
        finished.append(number)

    with pytest.raises(error):
        map_on_threads(work, range(100), 2)
    assert len(finished) == 1


def test_the_first_items_error_is_raised_though_it_comes_last():
    both = threading.Barrier(2, timeout=30)

    def work(number):
        both.wait()
        time.sleep(0.1 * (number == 0))
        raise ValueError(f"item {number}")

    with pytest.raises(ValueError, match="item 0"):
        map_on_threads(work, range(2), 2)


def test_the_work_is_done_where_no_thread_may_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert map_on_threads(abs, [-1, -2, -3], 3) == [1, 2, 3]
