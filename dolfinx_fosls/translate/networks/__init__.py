"""From DOLFINx functions and spaces to networks."""
