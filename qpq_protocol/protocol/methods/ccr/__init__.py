"""CCR, centralised cooperative recommendations: a third party gets both sides' margins, and solves."""
