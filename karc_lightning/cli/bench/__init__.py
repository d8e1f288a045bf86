"""The `karc bench` experiments."""
