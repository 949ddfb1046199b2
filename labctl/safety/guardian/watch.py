"""Telling a holder that is dead or hung from one that is only busy."""

from contextlib import suppress

import psutil

from labctl.safety.claims import is_running
from labctl.safety.guardian.pulse import IDLE, Pulse

# A call to a lab's own driver may be slow without saying so, and gets this many time-outs.
_STUCK_TIMEOUTS = 10
# A process that uses this share of a core is computing, in a call that keeps its threads waiting.
_BUSY_CPU_SHARE = 0.05
# A holder that makes no progress for this long after `labctl safe` counts as hung. `labctl safe`
# itself waits a little longer, so that the guardian acts first.
_STOP_ANSWERED_S = 10.0


class Watch:
    """Judges `holder` by its `pulse`. With a `timeout_s` of 0, no silence counts as a hang."""

    def __init__(self, holder: psutil.Process, pulse: Pulse, timeout_s: float) -> None:
        self._holder, self._pulse, self._timeout_s = holder, pulse, timeout_s
        self._beats, self._steps = pulse.beats, pulse.steps
        self._silent_s = self._stalled_s = self._ignoring_s = 0.0
        self._cpu_at_last_sign_s = self._cpu_s()

    def trouble(self, passed_s: float, asked_to_stop: bool) -> str | None:
        """How the holder has failed, or None if it has not. `passed_s` is since the last call."""
        if not is_running(self._holder):
            return "died"
        beats, steps = self._pulse.beats, self._pulse.steps
        stepped, beat = steps != self._steps, beats != self._beats
        self._beats, self._steps = beats, steps
        self._stalled_s = 0.0 if stepped else self._stalled_s + passed_s
        self._ignoring_s = self._ignoring_s + passed_s if asked_to_stop and not stepped else 0.0
        self._silent_s += passed_s
        if stepped or beat or self._is_computing():
            self._silent_s, self._cpu_at_last_sign_s = 0.0, self._cpu_s()
        if self._ignoring_s > _STOP_ANSWERED_S:
            return "did not answer `labctl safe`"
        return self._hang() if self._timeout_s else None

    def _hang(self) -> str | None:
        allowed_s = self._pulse.silent_s
        if allowed_s != IDLE and self._stalled_s > allowed_s + _STUCK_TIMEOUTS * self._timeout_s:
            return f"hung in a call to an instrument for {self._stalled_s:.0f} s"
        # A vendor's library may keep every thread waiting for the length of an exposure.
        excused_s = 0.0 if self._is_suspended() else max(allowed_s, 0.0)
        if self._silent_s > self._timeout_s + excused_s:
            return f"did not answer for {self._silent_s:.0f} s"
        return None

    def _is_computing(self) -> bool:
        used_s = self._cpu_s() - self._cpu_at_last_sign_s
        return used_s > _BUSY_CPU_SHARE * max(self._silent_s, 1.0)

    def _cpu_s(self) -> float:
        with suppress(psutil.Error):
            times = self._holder.cpu_times()
            return float(times.user + times.system)
        return 0.0

    def _is_suspended(self) -> bool:
        with suppress(psutil.Error):
            return bool(self._holder.status() == psutil.STATUS_STOPPED)
        return False
