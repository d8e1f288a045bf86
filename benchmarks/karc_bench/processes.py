"""Running a function in a process of its own, which cannot outlive its caller or leave it waiting."""

import multiprocessing
import os
import threading
from collections.abc import Callable
from typing import Any

_REPORTED_ERRORS = (ImportError, MemoryError, ValueError)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _child(sender: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        function(*arguments)
    except _REPORTED_ERRORS as error:
        # As the plain class, since a subclass with its own constructor may not unpickle.
        sender.send(next(kind for kind in _REPORTED_ERRORS if isinstance(error, kind))(str(error)))
    else:
        sender.send(None)


def run_in_own_process(function: Callable[..., Any], *arguments: Any, preload: list[str]) -> None:
    """Call `function`. Where there is a fork server, the `preload` modules are imported once for all calls.

    Raises:
        ImportError, MemoryError, ValueError: As `function` does.
        ChildProcessError: If the process ends in any other way.
    """
    context: Any = multiprocessing.get_context("spawn")
    if "forkserver" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(preload)
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, function, arguments), daemon=True)
    process.start()
    try:
        sender.close()  # The child now holds the only copy, so its death ends the wait.
        error = receiver.recv()
    except EOFError:
        process.join(5)
        hint = "it was killed, most likely for want of memory" if process.exitcode == -9 else "see the messages above"
        raise ChildProcessError(f"its process ended with exit code {process.exitcode}: {hint}.") from None
    finally:
        process.kill()
        process.join(5)
        receiver.close()
    if error is not None:
        raise error
