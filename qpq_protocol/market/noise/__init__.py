"""The noise that protects a party's revenues or link costs."""
