"""The solution in rounds, in which each party keeps its margins to itself (the paper's DCR)."""
