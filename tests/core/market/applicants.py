"""Applicants for limits in kW: one at each connection point."""

import numpy as np

from feedermarket_core.market.kw_limits import Applicants


def applicants_of(network, load_kw=1.0, claim=1.0, most_export_kw=40.0, most_import_kw=40.0, homes=1.0, steps=1):
    """Each value is for all, for each point, or for each point and step."""
    count = len(network.point_names)
    values = load_kw, claim, most_export_kw, most_import_kw
    series = ((np.transpose(value) + np.zeros((steps, count))).T for value in values)
    return Applicants(np.arange(count), np.ones(count, np.int64), homes * np.ones(count), *series)
