"""Instruments that exist only as bytes on a loopback socket or a pseudo-terminal."""
