from feedhandler.support.backoff import backoff


def test_the_wait_doubles_up_to_its_limit_however_long_the_failure_lasts():
    assert [backoff(0.5, 3, retries) for retries in (0, 1, 2, 3, 10**6)] == [0.5, 1, 2, 3, 3]
