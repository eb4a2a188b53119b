import contextlib
import signal

import pytest

from regqn.expressions.interrupts import interrupts_kept


def test_a_swallowed_interrupt_still_comes_out():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with (
            pytest.raises(KeyboardInterrupt),
            interrupts_kept(),
            contextlib.suppress(BaseException),
        ):
            signal.raise_signal(signal.SIGINT)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
