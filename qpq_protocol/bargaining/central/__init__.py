"""The exact solution, for whoever has both parties' margins (the paper's CCR)."""
