"""Putting amounts of money into sentences."""


def amount(value: float) -> str:
    """An amount of money as text: to the cent, or with four digits if it is small. A rounding error is shown as 0."""
    return f"{value:,.2f}" if abs(value) >= 10 else f"{round(value, 12):z.4g}"
