"""The pool of threads."""

import threading
from functools import partial

import pytest

from umfast_surrogate.gp.linalg.resources import THREADS
from umfast_surrogate.gp.linalg.threads import side_by_side


def test_jobs_with_jobs_of_their_own_each_run_once_and_keep_their_order():
    ran = []

    def family(name):
        if len(name) == 3:
            ran.append(name)
            return name
        return " ".join(side_by_side([partial(family, name + letter) for letter in "abc"]))

    assert family("").split() == sorted(ran) == [a + b + c for a in "abc" for b in "abc" for c in "abc"]


@pytest.mark.skipif(THREADS < 2, reason="It takes two cores.")
def test_an_idle_thread_takes_over_a_job_of_another_job():
    meeting = threading.Barrier(2, timeout=60)
    places, _ = side_by_side([partial(side_by_side, [meeting.wait, meeting.wait]), list])
    assert sorted(places) == [0, 1]


def test_the_error_of_an_inner_job_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        side_by_side([list, partial(side_by_side, [list, lambda: 1 / 0])])


@pytest.mark.skipif(THREADS < 2, reason="It takes two cores.")
def test_a_job_goes_on_to_its_later_jobs_while_another_thread_has_an_earlier_one():
    second_has_begun, third_is_done = threading.Event(), threading.Event()

    def second():
        second_has_begun.set()
        return third_is_done.wait(60)

    jobs = [partial(second_has_begun.wait, 60), second, third_is_done.set]
    assert side_by_side([partial(side_by_side, jobs), list])[0] == [True, True, None]
