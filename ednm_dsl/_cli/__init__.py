"""The `ednm` command."""
