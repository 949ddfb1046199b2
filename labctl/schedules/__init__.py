"""Schedules: which configurations of the chip to measure, and how to share the shots among them.

Start with `schedule.Schedule`, and then `compact`, the simplest kind. `table` lists every kind.
docs/explanation/method.md derives the method, and docs/reference/schedules.md defines each kind.
Terms, for N photons in M modes:

    <A>            tr(rho A (x) ... (x) A), with one factor of the mode matrix A for each photon
    L(k, l)        the Heisenberg-Weyl operator X^k Z^l; the <L(k, l)> determine rho_HW
    E_A, E_B       the one-photon measurement operators T^dagger T (M, M) of buckets A and B
    parity         zeta, the mean of (-1)^n_b over the events in which all N photons are detected
    family         the configurations, or the operators, that share an eigenbasis
    sharp setting  one that sends each mode of its eigenbasis wholly to A or wholly to B
    share          a configuration's exposure relative to the mean

May import: within labctl, only `errors`, `formats`, `physics` and `progress`.
"""

from labctl.schedules.schedule import Schedule

__all__ = ["Schedule"]
