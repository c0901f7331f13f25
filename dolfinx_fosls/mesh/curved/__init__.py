"""The true, curved shape of a mesh of straight cells, and moving vertices onto it.

Each cell carries a quadratic displacement from itself to its part of the true domain:

    lags      at its vertices; zero where those are in place
    bulges    at the middles of its edges, beyond the mean of the lags at their ends
    walls     for each facet on the boundary or an interface, which shape it follows
    volumes   what its volume would be had no vertex ever moved

Bisection restricts the displacement to the children. Projections then correct it on the walls,
and the vertices move by as much of it as leaves the cells sound.
"""
