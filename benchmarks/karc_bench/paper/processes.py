"""Making a record in a process of its own, which cannot outlive its caller or leave it waiting."""

import multiprocessing
import os
import pkgutil
import threading
import warnings
from typing import Any

from karc_bench.results import Record


def outcome(function: str, *arguments: Any) -> Record:
    """What the function named "module:name" returns. If it cannot run, the record holds only the `error`."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Divergence and ill conditioning show in the scores.
            return pkgutil.resolve_name(function)(*arguments)
    except (ImportError, MemoryError, ValueError) as error:
        return {"error": str(error)}


def _exit_with(parent: Any) -> None:
    parent.join()
    os._exit(1)


def _child(sender: Any, *call: Any) -> None:
    threading.Thread(target=_exit_with, args=[multiprocessing.parent_process()], daemon=True).start()
    sender.send(outcome(*call))


def outcome_in_own_process(function: str, *arguments: Any) -> Record:
    """Where there is a fork server, the function's module is imported once for all calls."""
    multiprocessing.set_forkserver_preload([function.partition(":")[0], "karc_datamodules.systems"])
    context: Any = multiprocessing.get_context("spawn" if os.name == "nt" else "forkserver")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, function, *arguments), daemon=True)
    process.start()
    try:
        sender.close()  # The child now holds the only copy, so its death ends the wait.
        return receiver.recv()
    except EOFError:
        process.join(5)
        hint = "it was killed, most likely for want of memory" if process.exitcode == -9 else "see the messages above"
        return {"error": f"its process ended with exit code {process.exitcode}: {hint}."}
    finally:
        process.kill()
        process.join(5)
        receiver.close()
