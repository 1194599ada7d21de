"""What a node writes, and what a party alone knows, once the outcome is signed."""
