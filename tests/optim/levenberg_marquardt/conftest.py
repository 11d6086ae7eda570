from tests.support.paths import path  # noqa: F401
