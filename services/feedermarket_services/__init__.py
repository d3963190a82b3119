"""One module for each role, and the transport between them. Private; import `feedermarket`."""
