"""What has become of the script around a connection, as its supervising thread can tell."""

import sys
import threading
import traceback


def ctrl_c_ended_the_main_thread() -> bool:
    """Python then waits for the other threads, and one of them may hold the bench."""
    interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    return interrupted and not threading.main_thread().is_alive()


def is_at_a_breakpoint() -> bool:
    """Whether pdb, or a debugger built on it, is at its prompt. It stops no other thread."""
    if "pdb" not in sys.modules:
        return False
    return any(
        (frame.f_globals.get("__name__"), frame.f_code.co_name) == ("pdb", "interaction")
        for top in sys._current_frames().values()
        for frame, _ in traceback.walk_stack(top)
    )
