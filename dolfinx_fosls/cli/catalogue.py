"""The built-in problems as the command line offers them, without importing them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    """A problem: its class, and for each piece of data the help text."""

    name: str
    equation: str
    data: dict[str, str]
    example: str
    required: tuple[str, ...] = ()
    domain: str = "rectangle"


CONTROL = "optimal-control"
SPACE_TIME = ("parabolic", "wave")
STATES = ("poisson", "helmholtz", "elasticity", "maxwell", "stokes", "parabolic")
DOMAINS = ("rectangle", "box", "l-shape", "fichera", "cook", "interval")

PROBLEMS = {
    "poisson": Entry(
        "Poisson",
        "-div(a grad u) = f",
        {"f": "source (default 0)", "a": "diffusion, a scalar or a matrix (default 1)"},
        "--domain l-shape --f 1 --tol 0.05",
    ),
    "helmholtz": Entry(
        "Helmholtz",
        "-div grad u - k^2 u = f",
        {"f": "source (default 0)", "k": "wave number"},
        '--n 16 --degree 2 --k 6 --f "exp(-80*((x-0.3)^2 + (y-0.5)^2))"',
        required=("k",),
    ),
    "elasticity": Entry(
        "Elasticity",
        "-div(2 mu eps(u) + lam div(u) I) = f",
        {"f": "body force (default 0)", "lam": "Lame's first parameter", "mu": "shear modulus"},
        "--domain cook --degree 2 --lam 0.375 --mu 0.375 --dirichlet left=0 --neumann right=0,1/16",
        required=("lam", "mu"),
    ),
    "maxwell": Entry(
        "Maxwell",
        "curl curl u + c u = f in 3D",
        {"f": "source, a vector (default 0)", "c": "positive, or negative as in -omega^2"},
        '--c 1 --f "-y, x, 0"',
        required=("c",),
        domain="box",
    ),
    "stokes": Entry(
        "Stokes",
        "-div(2 nu eps(u)) + grad p = f, div u = 0",
        {"f": "body force (default 0)", "nu": "viscosity (default 1)"},
        '--degree 2 --dirichlet "left=4*y*(1-y), 0" --dirichlet top,bottom=0',
    ),
    "parabolic": Entry(
        "Parabolic",
        "u_t - div(a grad u) + b . grad u + c u = f",
        {
            "f": "source (default 0)",
            "u0": "initial value (default 0)",
            "a": "diffusion, a scalar or a matrix (default 1)",
            "b": "advection, a vector (default 0)",
            "c": "reaction (default 0)",
        },
        '--n 32 --T 0.5 --u0 "sin(pi*x)"',
        domain="interval",
    ),
    "wave": Entry(
        "Wave",
        "v_t - speed^2 div sigma = f, sigma_t - grad v = g",
        {
            "f": "source (default 0)",
            "v0": "initial v (default 0)",
            "sigma0": "initial sigma, a vector (default 0)",
            "g": "second source, a vector (default 0)",
            "speed": "wave speed (default 1)",
        },
        '--n 32 --v0 "sin(pi*x)"',
        domain="interval",
    ),
    CONTROL: Entry(
        "OptimalControl",
        "minimise |u - target|^2 + regularization |q|^2, where q is added to the state's f",
        {
            "target": "what u should be",
            "final_target": "for a parabolic state: what u should be at the end",
        },
        '--state poisson --n 16 --target "sin(pi*x)*sin(pi*y)" --regularization 1e-3',
    ),
}
STATE_DATA = tuple(dict.fromkeys(name for state in STATES for name in PROBLEMS[state].data))


def flag(name: str) -> str:
    """The option for a keyword argument."""
    return "--" + name.replace("_", "-")
