"""The market, the grid, scenarios and messages: no bus and no event loop. Private; import `feedermarket`."""
