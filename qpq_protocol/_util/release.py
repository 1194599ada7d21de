"""The version of this package. The build reads it from here."""

RELEASE = "0.3.0"
