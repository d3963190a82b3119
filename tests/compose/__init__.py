"""The test of the compose stack, which `make stack-test` runs."""
