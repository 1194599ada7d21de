"""Sample markets, sweeps over the discount, comparisons with other schemes, and the paper's figures."""
