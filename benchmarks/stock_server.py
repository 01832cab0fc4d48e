"""The donut in plain Python on the stock `umbridge` server, with its checks off: its fastest setting."""

import functools
import math
import sys
import time

import umbridge
from aiohttp import web

Vectors = list[list[float]]


class Donut(umbridge.Model):
    def __init__(self, name: str = "donut", delay: float = 0.0) -> None:
        super().__init__(name)
        self.delay = delay

    def get_input_sizes(self, config: dict) -> list[int]:
        return [2]

    def get_output_sizes(self, config: dict) -> list[int]:
        return [1]

    def __call__(self, parameters: Vectors, config: dict) -> Vectors:
        if self.delay:
            time.sleep(self.delay)
        return [[-((math.hypot(*parameters[0]) - 2.6) ** 2) / 0.033]]

    def gradient(self, out_wrt: int, in_wrt: int, parameters: Vectors, sens: list[float], config: dict) -> list[float]:
        pull = -2 * sens[0] * (1 - 2.6 / math.hypot(*parameters[0])) / 0.033
        return [pull * x for x in parameters[0]]

    def supports_evaluate(self) -> bool:
        return True

    supports_gradient = supports_evaluate


quick, slow = Donut(), Donut(delay=0.05)

if __name__ == "__main__":
    web.run_app = functools.partial(web.run_app, host="127.0.0.1")  # serve_models takes no host
    umbridge.serve_models([Donut(), Donut("waiting", 0.2)], int(sys.argv[1]), max_workers=32, error_checks=False)
