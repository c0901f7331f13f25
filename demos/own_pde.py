"""Your own PDE: b . grad u + u = 0 with b = (-y, x), and u = sin(pi x)^2 on the inflow y = 0.
At radius r < 1 and angle t, u = sin(pi r)^2 exp(-t). Minimise ||b . grad u + u||^2 over P2."""

import ufl

import dolfinx_fosls as fosls


def residuals(domain, u):
    x = ufl.SpatialCoordinate(domain.mesh)
    return [x[0] * u.dx(1) - x[1] * u.dx(0) + u]


def main(output="output", n=32):
    profile = fosls.Essential(lambda x: ufl.sin(ufl.pi * x[0]) ** 2, on="bottom")
    u = fosls.H1(bcs=[profile, fosls.Essential(0.0, on="right")])
    solution = fosls.solve(fosls.System({"u": u}, residuals), fosls.rectangle(n), degree=2)
    solution.plot(f"{output}/own_pde.png")
    net = fosls.to_torch(solution["u"])
    results = {"estimate": solution.estimate, "u(0, 1/2)": net([0.0, 0.5]).item()}
    if solution.domain.comm.rank == 0:
        net.save(f"{output}/own_pde.safetensors")
        print(results)
    return results


if __name__ == "__main__":
    main()
