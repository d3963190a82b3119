"""One reader for every time series that users bring: meter data, forecasts, prices and source voltages.

    with context.questions:
        table = open_series(read_sheets(path), context)  # the header, and the columns of times and labels
        layout = table.read(columns, groups)  # the numbers of those that the caller wants
        readings = layout.readings(group, series, is_mean=False)  # intervals in absolute time

This package knows how tables are laid out and what their times mean. What the numbers mean is for its callers. A doubt
does not stop the reading: it becomes a question, an answer is assumed, and all questions are raised at the end.
"""
