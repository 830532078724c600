"""What several estimators share. It imports no estimator."""
