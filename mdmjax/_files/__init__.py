"""Reading of files as people and their programs save them. Nothing here imports JAX."""
