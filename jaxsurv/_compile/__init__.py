"""The two routes, tracing and batching: when JAX compiles, and what it keeps."""
