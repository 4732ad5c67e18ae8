"""The Dask stages, in the order that data flows through them: see docs/architecture.md."""
