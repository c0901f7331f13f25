"""Figures for people to read."""


def percentage(share: float) -> str:
    """A relative error with two digits, such as "0.84%"."""
    return f"{float(f'{100 * share:.2g}'):g}%"
