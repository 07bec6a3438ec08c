"""Calling f: workers, processes, time-outs and outside programs. No torch."""
