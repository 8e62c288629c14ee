"""Puts the real binary through faults while an independent checker keeps the books. Run by scripts/faults."""
