"""`FunctionOnFunctionGP`: Lian's regression of curves on curves."""
