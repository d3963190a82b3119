"""One module per role, on one bus adapter. Private; import `feedermarket`."""
