"""Putting amounts of money into sentences."""


def amount(value: float) -> str:
    """An amount of money as text: to the cent, or with four digits if it is small."""
    return f"{value:,.2f}" if abs(value) >= 10 else f"{value:.4g}"
