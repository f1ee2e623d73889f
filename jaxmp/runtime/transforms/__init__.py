"""`solve` under jit, vmap, grad and jvp."""
