"""The estimate, and the error of u in the energy norm."""
