"""Speed and memory against the targets in docs/performance.md. Run `make bench` on a quiet machine."""
