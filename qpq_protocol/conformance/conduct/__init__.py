"""Checks that no real counterparty could make. The suite can, because it wrote the program's tables."""
