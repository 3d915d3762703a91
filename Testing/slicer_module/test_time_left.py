import pytest

from MultiAtlasSegSlicer.time_left import TimeLeft, duration


def left_after(*reports):
    now = [0.0]
    time_left = TimeLeft(lambda: now[0])
    for now[0], fraction in reports:
        time_left.add(fraction)
    return time_left.seconds


def test_steady_work_is_extrapolated_and_work_that_stands_still_is_not():
    assert left_after(*[(second, second / 100) for second in range(1, 21)]) == pytest.approx(80)
    assert left_after((1, 0.0), (9, 0.0)) is None


def test_a_slow_start_and_skipped_work_do_not_count():
    assert left_after(*[(8 + second, second / 100) for second in range(21)]) == pytest.approx(80)
    assert left_after(*[(0.1 + second, 0.5 + second / 100) for second in range(21)]) == pytest.approx(30)


def test_a_duration_is_rounded_to_what_an_estimate_can_tell():
    words = [duration(seconds).removeprefix("about ") for seconds in (0.2, 33, 70, 783, 9100)]
    assert words == ["5 seconds", "35 seconds", "a minute", "13 minutes", "2.5 hours"]
