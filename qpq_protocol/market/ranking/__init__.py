"""The agreed rule for ranking at request time. It needs nothing but NumPy."""
