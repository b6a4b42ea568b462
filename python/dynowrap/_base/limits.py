"""The stated limits on sizes. They sit well above real use and are checked before allocating."""

MAX_INTERVALS = 1_000_000
MAX_STATES = 10_000
MAX_CONTROLS = 10_000
MAX_PARAMETERS = 10_000
MAX_CONSTRAINT_ROWS = 100_000
MAX_DEGREE = 10
MAX_GRID_VALUES = 50_000_000  # Intervals times the states and control coefficients of each.
MAX_FILE_BYTES = 2**31  # A saved solution, unpacked.


def check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"Too many {what}: {size:,} is past the limit of {limit:,}.")
