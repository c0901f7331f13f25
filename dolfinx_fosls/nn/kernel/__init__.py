"""The optional C extension for the CPU. It knows arrays only, and does not link against torch."""
