"""Every figure of docs/performance.md, from one command: `python -m experiments.benchmark`."""
