"""Console events for another process, delivered as Windows delivers them.

The console starts a thread at kernel32's CtrlRoutine in each of its processes. After a close, it
ends the process once that thread has returned, or after five seconds.
"""

import ctypes
from ctypes import c_uint, c_void_p

CTRL_BREAK_EVENT, CTRL_CLOSE_EVENT = 1, 2
_CLOSING_MS = 5000


def send(process, event):
    """Return the handle of the thread that handles `event` in the Popen `process`."""
    kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
    kernel32.CreateRemoteThread.restype = c_void_p
    kernel32.CreateRemoteThread.argtypes = [c_void_p] * 5 + [c_uint, c_void_p]
    routine = ctypes.cast(kernel32.CtrlRoutine, c_void_p)
    thread = kernel32.CreateRemoteThread(int(process._handle), None, None, routine, event, 0, None)
    assert thread, ctypes.WinError(ctypes.get_last_error())
    return thread


def close(process):
    thread = send(process, CTRL_CLOSE_EVENT)
    ctypes.windll.kernel32.WaitForSingleObject(c_void_p(thread), _CLOSING_MS)
    process.kill()


def under_wine():
    return hasattr(ctypes, "windll") and hasattr(ctypes.windll.ntdll, "wine_get_version")
