"""Distributed Kalman filtering in JAX. What `__init__.pyi` does not list is private."""

import lazy_loader

# Each name is imported when it is first used, so `jdkf --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
