"""A solve that pauses at each kernel call, so that a batch can merge the calls of many.

It runs in a greenlet: a call stack of its own that is switched to and from explicitly, on one thread. So
the solve itself is ordinary code that knows nothing of batches.
"""

import contextvars
import dataclasses
from typing import Any

import greenlet

from jaxmp.base.budget import Stop
from jaxmp.base.statuses import InvalidProblem, Reason
from jaxmp.pipeline.state import SolveState
from jaxmp.pipeline.steps import solve_one
from jaxmp.result import Result, blank
from jaxmp.runtime.tasks import Task
from jaxmp.search.kernel_calls import KernelCall

_ROUNDS_PER_TURN = 16  # a search that calls no kernel pauses this often, so that it does not hold up the rest


class PausableSolve:
    """One task of a batch. An exception in it ends it alone, unless the user's callback raised it.

    Every `advance` must be called on the same thread.
    """

    def __init__(self, index: int, task: Task) -> None:
        self.index, self.task, self.budget = index, task, task.budget()
        self.call: KernelCall | None = None  # what it is waiting for, if anything
        self.answer: Any = None  # the results of that call, once they are in
        self.result: Result | None = None
        self._greenlet: greenlet.greenlet | None = None
        self._context = contextvars.copy_context()  # NumPy's error settings live there
        self._callback_error: Exception | None = None

    def advance(self) -> None:
        """Work until the next pause or the end. Passes on Ctrl-C, and the exceptions of the callback."""
        if self.result is not None:
            return
        was_interrupted = self.budget.interrupted
        if self._greenlet is None:
            self._greenlet = greenlet.greenlet(self._solve)
            self._greenlet.gr_context = self._context
        self.call = None
        self.budget.resume()
        self._greenlet.switch()
        self.budget.pause()
        if self._callback_error is not None:
            raise self._callback_error
        if self.budget.interrupted and not was_interrupted:
            raise KeyboardInterrupt

    def stop(self) -> None:
        """End it with what it has found so far."""
        self.budget.interrupted = True
        if self._greenlet:  # it has started, and has not ended
            self._greenlet.switch()
        self.result = self.result or self.task.unstarted()

    def fail(self, error: Exception) -> None:
        """End it because its kernel call has failed."""
        self.answer = error

    def _solve(self) -> None:
        problem, options = self.task.problem, self.task.options
        if options.callback is not None:
            options = dataclasses.replace(options, callback=self._call_back)
        try:
            self.result = solve_one(
                problem, options, self.budget, self._pause, self._take_turns, self.task.known
            )
        except InvalidProblem as error:
            self.result = blank(problem, error.reason, error.details)
        except Exception as error:
            self.result = self.task.failed(self.index, error)

    def _pause(self, call: KernelCall | None) -> Any:
        """Switch back to whoever called `advance`, and return the call's results when resumed."""
        if not self.budget.interrupted:
            self.call, caller = call, greenlet.getcurrent().parent
            assert caller is not None
            caller.switch()
        if self.budget.interrupted:
            raise Stop(Reason.INTERRUPTED)
        answer, self.answer = self.answer, None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _take_turns(self, _state: SolveState, *_: Any) -> None:
        if self.budget.rounds % _ROUNDS_PER_TURN == 0:
            self._pause(None)

    def _call_back(self, so_far: Result) -> bool:
        """The user's callback, with an exception kept for `advance` and turned into a request to stop."""
        assert self.task.options.callback is not None
        try:
            return bool(self.task.options.callback(so_far))
        except Exception as error:
            self._callback_error = error
            return True
