"""Looking over one party's tables and certificates before it negotiates. Nothing here uses the network."""
