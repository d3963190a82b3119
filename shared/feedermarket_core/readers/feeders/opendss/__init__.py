"""The reader of OpenDSS scripts.

A script is flattened (`script`) and solved by OpenDSS in another process (`read`, `engine`). The solved circuit is then
converted phase by phase (`circuit`), or to its balanced equivalent (`equivalent`).
"""
