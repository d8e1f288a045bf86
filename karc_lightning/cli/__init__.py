"""The `karc` command."""
