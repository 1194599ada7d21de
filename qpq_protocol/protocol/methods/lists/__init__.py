"""What DCR and CCR share: a market in which every user's list of candidates crosses the wire."""
