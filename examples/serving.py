"""From a table to a saved model that answers requests: python examples/serving.py [ROWS]"""

import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.request import ProxyHandler, build_opener

import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import torch

from gpytorch_adasap import adasap, fit, load_posterior, save_posterior

rows = int(sys.argv[1]) if sys.argv[1:] else 30_000
rng = np.random.default_rng(0)


def true_price(east, north, area):
    """In thousands. Homes cost more near the centre, and along a river."""
    centre, river = np.exp(-np.hypot(east, north) / 4), np.exp(-((north - 3 * np.sin(east / 3)) ** 2))
    return area * (2 + 3 * centre + river)


homes = np.column_stack([rng.normal(0, 4, rows), rng.normal(0, 4, rows), rng.uniform(30, 150, rows)])
prices = true_price(*homes.T) + rng.normal(0, 20, rows)
np.savetxt("sales.csv", np.column_stack([homes, prices]), "%.3f", ",", header="east,north,area,price")


class Prices(gpytorch.models.ExactGP):
    def __init__(self, path):
        table = torch.from_numpy(np.loadtxt(path, delimiter=","))
        super().__init__(table[:, :3], table[:, 3], gpytorch.likelihoods.GaussianLikelihood())
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=3))
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


model = Prices("sales.csv")
print(fit(model))
save_posterior(model, "prices.posterior")

served = Prices("sales.csv")
load_posterior(served, "prices.posterior")


def answer(home):
    with torch.no_grad(), adasap() as run:
        prediction = served(torch.tensor([home], dtype=torch.float64))
        return {"price": prediction.mean.item(), "sd": prediction.stddev.item(), "solves": len(run.reports)}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        home = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(answer(home)).encode())

    def log_message(self, *_):
        pass


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)  # On any free port of this machine.
threading.Thread(target=server.serve_forever, daemon=True).start()

street = [[1.0, north, 80.0] for north in np.linspace(-16, 16, 200)]
address, client = f"http://127.0.0.1:{server.server_port}", build_opener(ProxyHandler({}))
replies = [json.load(client.open(address, json.dumps(home).encode())) for home in street]
server.shutdown()

price, sd, solves = (np.array([reply[key] for reply in replies]) for key in ("price", "sd", "solves"))
north, truth = np.array(street)[:, 1], true_price(*np.array(street).T)
print(f"Solves while serving: {solves.sum()}")
print(f"True prices within two standard deviations: {np.mean(abs(price - truth) < 2 * sd):.2f}")

figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
axes.fill_between(north, price - 2 * sd, price + 2 * sd, alpha=0.3, label="two standard deviations")
axes.plot(north, price, label="the server's answers")
axes.plot(north, truth, "k:", label="truth")
axes.set(title="Homes of 80 m² along one street", xlabel="km north of the centre", ylabel="price, thousands")
axes.legend(fontsize="small")
figure.savefig("serving.png", dpi=90)
