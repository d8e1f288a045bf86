"""`on_device.py` runs in a process of its own: `test_devices.py` starts it, and so does `make test-gpu`."""

import os

if os.environ.get("KARC_TEST_DEVICE") == "simulated":
    import simulated_device  # noqa: F401
