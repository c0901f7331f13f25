"""Train DeepXDE's PINN for -Laplace u = 1 on the L-shape, and store its weights and CPU time.

The settings are those of DeepXDE's own L-shape Poisson example, on one thread.
This script imports nothing of dolfinx_fosls, so that it can run in an environment of its own;
pinn.py reads what it stores.
"""

import argparse
import os
import time

import numpy as np
import torch

CORNERS = [[0, 0], [1, 0], [1, -1], [-1, -1], [-1, 1], [0, 1]]
WIDTHS = [2, 50, 50, 50, 50, 1]
FULL_RUN = {"adam_steps": 50_000, "lbfgs_steps": 15_000}


def train(path, adam_steps, lbfgs_steps, precision):
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    torch.set_num_threads(1)
    dde.config.set_default_float(precision)
    dde.config.set_random_seed(0)
    dde.optimizers.set_LBFGS_options(maxiter=lbfgs_steps)
    # The torch backend checks that limit only between blocks, of 1000 steps by default.
    block = min(lbfgs_steps, 1000)
    dde.optimizers.LBFGS_options.update(iter_per_step=block, fun_per_step=block * 5 // 4)

    def residual(x, u):
        return 1 + sum(dde.grad.hessian(u, x, i=i, j=i) for i in range(2))

    torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # Imports that are not to be timed.
    start = time.process_time()
    shape = dde.geometry.Polygon(CORNERS)
    walls = dde.icbc.DirichletBC(shape, lambda x: 0, lambda x, on_boundary: on_boundary)
    points = dde.data.PDE(shape, residual, walls, num_domain=1200, num_boundary=120, num_test=1500)
    # A Polygon's points come in double precision whatever the default is.
    points.train_x, points.test_x = (x.astype(precision) for x in (points.train_x, points.test_x))
    network = dde.nn.FNN(WIDTHS, "tanh", "Glorot uniform")
    model = dde.Model(points, network)

    def store(finished):
        arrays = {name: value.detach().numpy() for name, value in network.named_parameters()}
        # The network's own values let the reader confirm that it has rebuilt the same model.
        values = network(torch.as_tensor(points.test_x)).detach().numpy()
        np.savez(
            path,
            seconds=time.process_time() - start,
            adam_steps=min(model.train_state.step, adam_steps),
            lbfgs_steps=max(model.train_state.step - adam_steps, 0),
            finished=finished,
            version=dde.__version__,
            points=points.test_x,
            values=values,
            **arrays,
        )

    class Progress(dde.callbacks.Callback):
        """Leaves the latest state behind, should the long run be interrupted."""

        def on_epoch_end(self):
            if model.train_state.step % 1000 == 0 or model.train_state.step > adam_steps:
                store(finished=False)

    model.compile("adam", lr=1e-3)
    model.train(iterations=adam_steps, callbacks=[Progress()])
    model.compile("L-BFGS")
    model.train(callbacks=[Progress()])
    store(finished=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the .npz file to write")
    parser.add_argument("--full", action="store_true", help="the example's length: about an hour")
    parser.add_argument("--steps", type=int, default=1000, help="Adam steps of a short run")
    parser.add_argument("--precision", choices=["float32", "float64"], default="float32")
    arguments = parser.parse_args()
    short_run = {"adam_steps": arguments.steps, "lbfgs_steps": max(arguments.steps * 3 // 10, 1)}
    train(
        arguments.path, precision=arguments.precision, **(FULL_RUN if arguments.full else short_run)
    )
