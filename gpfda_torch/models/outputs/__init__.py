"""The parts of `MGPR`: the curves of several outputs, and their kernels."""
