"""Waiting less for the compiler: a cache in the user's cache folder, and less effort on small files."""

import contextlib
import os

import jax
import jaxlib
import platformdirs

_MOST_ENTRIES = 200


def use_compilation_cache() -> None:
    """JAX's own settings win. Where the folder cannot be written, every run compiles."""
    if (
        jax.config.values["jax_compilation_cache_dir"]
        or not jax.config.values["jax_enable_compilation_cache"]
    ):
        return
    with contextlib.suppress(OSError, RuntimeError):  # the second is for a user with no home
        folder = platformdirs.user_cache_path("mdmjax", appauthor=False, opinion=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
            entries = sorted(folder.glob("*-cache"), key=lambda entry: entry.stat().st_mtime)
            for entry in entries[:-_MOST_ENTRIES]:
                entry.unlink()


def compile_quickly() -> None:
    """Give up some speed of the compiled programs. XLA reads its flags once, before the first array."""
    # A flag that XLA does not know aborts the process, so the short-lived one is tied to its version.
    emitters = " --xla_cpu_use_fusion_emitters=false" * jaxlib.__version__.startswith("0.10.")
    os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0{emitters}")
