"""An event loop whose clock jumps to the next timer, and which has no threads. A run on it repeats exactly."""

import asyncio
import contextvars
import selectors


class _JumpingSelector(selectors.DefaultSelector):
    def __init__(self):
        super().__init__()
        self.now = 0.0

    def select(self, timeout=None):
        if timeout is None:
            raise TimeoutError("every task waits, and no timer is set")
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self, computing_s):
        """`computing_s()` gives the time that each call of `asyncio.to_thread` seems to take."""
        self._clock, self._computing_s = _JumpingSelector(), computing_s
        super().__init__(self._clock)

    def time(self):
        return self._clock.now

    def run_in_executor(self, executor, function, *arguments):
        result = self.create_future()

        def compute():
            if result.cancelled():
                return
            try:
                result.set_result(function(*arguments))
            except Exception as error:
                result.set_exception(error)

        self.call_later(self._computing_s(), compute, context=contextvars.Context())
        return result
