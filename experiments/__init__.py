"""Experiments and benchmarks. They use only the public API, and are not part of the wheel."""


class InputError(ValueError):
    """A fault in a config, a data set or an output folder, for the user to mend."""
