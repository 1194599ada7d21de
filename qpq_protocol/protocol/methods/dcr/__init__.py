"""DCR, distributed cooperative recommendations: the parties exchange proposals, round after round."""
