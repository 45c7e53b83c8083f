"""The benchmarks of docs/benchmarks.md. Run them as modules, from the repository's root."""
