"""Laws, bounds and terms that several PDEs share."""
