"""Settings of the whole process, made only when the command is its program."""

import io
import os
import signal
import socket
import sys
import threading
import time

from sfpjax._cli._cache import keep_compilations
from sfpjax._cli._report import Exit

_SECONDS_TO_CLEAN_UP = 1.5


def take_over_process() -> None:
    """Call this before JAX or matplotlib is imported, since they read their settings then."""
    os.environ["MPLBACKEND"] = "Agg"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack θ and ‖
    keep_compilations()
    _obey_interrupts()


def discard_output() -> None:
    """After the reader has gone, keep Python from failing again as it flushes stdout at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _obey_interrupts() -> None:
    """End the process soon after Ctrl-C, even inside a compilation or a compiled loop, which Python cannot leave."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # a second one must not break into the cleaning up
        raise KeyboardInterrupt

    def watch() -> None:
        while receiver.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(_SECONDS_TO_CLEAN_UP)
        os._exit(Exit.INTERRUPTED)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=watch, daemon=True).start()
