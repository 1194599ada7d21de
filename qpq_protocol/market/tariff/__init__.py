"""Costs posted for groups of items, and the totals of traffic with which a provider answers them."""
