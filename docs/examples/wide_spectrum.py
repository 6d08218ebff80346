from dpqc_dask import derived_field, gate_test


@gate_test(needs=["SW"])
def wide_spectrum(sweep, *, limit: float = 8.0):
    """Spectrum too wide for weather."""
    return sweep["SW"] > limit  # true where the gate fails


@derived_field(needs=["CZ"], units="mm/h")
def RR(sweep, *, a: float = 300.0, b: float = 1.4):
    """Rain rate."""
    return (10 ** (sweep["CZ"] / 10) / a) ** (1 / b)
