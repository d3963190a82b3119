"""OpenDSS scripts: flatten one, let OpenDSS solve it in another process, and take its balanced equivalent."""
