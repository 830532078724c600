"""The parts of `FunctionOnFunctionGP`."""
