"""The feeder, its limits as rows, and its AC power flow."""
