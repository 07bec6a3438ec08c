"""The sizes past which exact Kriging is refused, rather than left to exhaust the memory."""

MAX_POINTS = 10_000
MAX_DIMENSIONS = 500


def check_size(points: int, dimensions: int) -> None:
    if points > MAX_POINTS:
        raise ValueError(
            f"{points:,} points are past the limit of {MAX_POINTS:,}: exact Kriging needs n² "
            "memory and n³ time. Use fewer points or a smaller budget, or a sparse model."
        )
    if dimensions > MAX_DIMENSIONS:
        raise ValueError(
            f"{dimensions:,} dimensions are past the limit of {MAX_DIMENSIONS} (each option of a "
            "Choice counts as one). Leave out the variables that matter least."
        )
