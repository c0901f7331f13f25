"""Sources and coefficients, in any of their forms, as UFL expressions."""
