"""Market designs: how a window is cleared, what each aggregator then does, who pays what, and what the audit checks.

`design` has the interface, and `registry` picks a design from the settings. Each other module is one design, but for
`ac_safe`, which wraps one.
"""
