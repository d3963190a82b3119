"""Many runs or windows that answer one question."""
