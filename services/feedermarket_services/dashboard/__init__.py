"""The dashboard. It reads rounds from the run's folder, and follows and steers a live run over the bus.

- `listener`: where it listens, and who may do what.
- `watch`: the run that is shown.
- `comparison`: the folder of a comparison, whose variants are runs.
- `app`: the routes.
- `metrics`: the same run for Prometheus.
- `page`: what the browser loads.
"""
