"""One self-contained web page about an output folder."""
