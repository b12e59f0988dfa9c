"""A setting of JAX that a command chooses and the library leaves alone."""


def skip_optimization(skip: bool) -> None:
    """Halves the time to compile and slows the compiled code, which pays for a small problem."""
    import jax

    jax.config.update("jax_disable_most_optimizations", skip)
