"""One reader for every time series that users bring: meter data, forecasts, prices and source voltages.

    with context.questions:
        table = open_series(read_sheets(path), context)  # the header, and the columns of times and labels
        layout = table.read(columns, groups)  # the numbers of those that the caller wants
        readings = layout.readings(group, series, is_mean=False)  # intervals in absolute time

This package knows how tables are laid out and what their times mean. Its callers decide what the numbers mean. An
ambiguity does not stop the reading: it becomes a question, an answer is assumed, and all questions are raised at the
end.

Terms used here:
- A channel is what a row measures, such as import or solar, where a column of the table names that.
- A role is the meaning of a column or channel, such as "load", "time" or "ignore".
- A level is a value that holds throughout its interval, such as a price. An amount, such as energy, adds up.
- A stamp is a row's time, which marks the start or the end of its interval.
- Wall time is local clock time, and an instant is absolute time. Both are in seconds since 1970.
- A log is a series at uneven times, which has to be resampled.
"""
