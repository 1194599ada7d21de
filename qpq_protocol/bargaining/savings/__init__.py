"""The bargain in which the rebate is a share of the metered saving."""
