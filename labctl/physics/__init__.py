"""Fock-space and Heisenberg-Weyl mathematics, as pure functions over arrays."""
