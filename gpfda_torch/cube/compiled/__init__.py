"""CPU twins of the default model's hot paths, compiled by Numba.

A kernel works on one thread and releases the interpreter's lock. `cube.core.workers` shares the
work among threads, so torch's thread count governs them too.
"""
