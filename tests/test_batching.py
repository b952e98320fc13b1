"""Commands that run in step share their work, and neither a failure nor an interruption leaves one waiting."""

import signal
import threading
import time

import pytest

from phenorm_spark.batching import (
    Step,
    alongside,
    apart_on_failure,
    batched,
    end_if_interrupted,
    run_in_step,
    stepping_aside,
)


def test_commands_share_the_earliest_step_that_any_waits_for():
    calls, results = [], {}

    def command(number, *steps):
        def work(step):
            return lambda items: calls.append((step, sorted(items))) or [10 * item for item in items]

        return lambda: results.update({number: [batched(step, number % 2, work(step), number) for step in steps]})

    read, write = Step.READ_RECORDS, Step.WRITE_RUNS
    run_in_step([command(0, write), command(2, read, write), command(4, read), command(1, write)])
    assert calls[0] == (read, [2, 4])
    assert sorted(calls[1:]) == [(write, [0, 2]), (write, [1])]
    assert results == {0: [0], 1: [10], 2: [20, 20], 4: [40]}


@pytest.mark.parametrize("would_all_fail", [False, True])
def test_only_the_item_that_spoils_a_batch_fails(would_all_fail):
    results = {}

    def command(number):
        work = apart_on_failure(lambda items: [6 // item for item in items], lambda *_: would_all_fail)
        return lambda: results.update({number: batched(Step.READ_RECORDS, None, work, number)})

    with pytest.raises(ZeroDivisionError):
        run_in_step([command(number) for number in (3, 0, 2, 1)])
    assert results == ({} if would_all_fail else {3: 2, 2: 3, 1: 6})


def test_a_command_that_waits_for_another_process_holds_no_step_back():
    written = threading.Event()

    def waiting():
        with stepping_aside():
            assert written.wait(10)

    run_in_step([waiting, lambda: batched(Step.WRITE_RUNS, None, lambda items: [written.set()], None)])


def test_commands_run_alongside_and_a_step_waits_for_them():
    both, sizes = threading.Barrier(2), []

    def command():
        with alongside():
            both.wait(10)
        sizes.append(batched(Step.WRITE_RUNS, None, lambda items: [len(items)] * len(items), None))

    run_in_step([command, command])
    assert sizes == [2, 2]


def test_an_interruption_ends_every_command():
    threads, went_on = [], []

    def interrupted(items):
        raise KeyboardInterrupt

    def command(step):
        threads.append(threading.current_thread())
        went_on.append(batched(step, None, interrupted, None))

    with pytest.raises(KeyboardInterrupt):
        run_in_step([lambda: command(Step.READ_RECORDS), lambda: command(Step.WRITE_RUNS)])
    for thread in threads:
        thread.join(10)
    assert not went_on
    assert [thread.is_alive() for thread in threads] == [False, False]


def test_an_interruption_waits_for_a_busy_command_and_keeps_it_from_writing():
    steps = []

    def command():
        try:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
            for _ in range(1000):
                end_if_interrupted()
                time.sleep(0.01)
            steps.append("wrote")
        finally:
            steps.append("let go")

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_in_step([command])
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert steps == ["let go"]


def test_a_cancelled_job_is_not_tried_again():
    calls = []

    def cancelled(items):
        calls.append(items)
        raise RuntimeError("[SPARK_JOB_CANCELLED] Job 12 cancelled part of cancelled job group nightly")

    with pytest.raises(RuntimeError):
        apart_on_failure(cancelled)([1, 2])
    assert calls == [[1, 2]]
