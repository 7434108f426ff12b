"""Brings the units of many experiments to the kernel, in one Spark pass."""
