"""The built-in PDEs, one file each, and what several of them share."""
