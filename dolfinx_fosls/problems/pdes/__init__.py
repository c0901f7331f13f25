"""The built-in PDEs, one file each."""
