"""When to compile a JAX program, where, and the cache of those that are compiled."""
