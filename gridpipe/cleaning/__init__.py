"""The clean table to aligned samples, with faults repaired or set aside."""
