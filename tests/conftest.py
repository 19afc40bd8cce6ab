import signal

import numpy as np

# A background job inherits SIGINT as ignored, and so would the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--reseed", type=int, help="repeat the tests on this other set of seeds")


def pytest_configure(config):
    """Every generator, in the tests and in the package, comes from `default_rng`."""
    if (other := config.getoption("--reseed")) is None:
        return
    usual = np.random.default_rng

    def reseeded(seed=None):
        return usual([seed, other] if isinstance(seed, int | np.integer) and seed >= 0 else seed)

    np.random.default_rng = reseeded
