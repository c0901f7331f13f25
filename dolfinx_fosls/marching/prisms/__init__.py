"""Fields, data and residuals on a slab, as arrays over quadrature points."""
