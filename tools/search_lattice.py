"""Search for the extensible generating vector in designs/generating_vector.txt.

    python tools/search_lattice.py > surrogate/umfast_surrogate/designs/generating_vector.txt

Components are chosen one by one to minimise the sum, over n = 2^4 ... 2^20, of the logarithm of
the lattice rule's error for the squared Poisson kernel. The odd residues modulo 2^l are +-5^a,
so one cyclic correlation for each l scores every candidate.
"""

import numpy as np

from umfast_surrogate.designs.any_size import quality_factor

LEVELS = 20
COMPONENTS = 256


def search() -> list[int]:
    powers = np.array([pow(5, a, 2**LEVELS) for a in range(2 ** (LEVELS - 2))])
    # Level l holds the nodes with denominator 2^l, one of each mirrored pair.
    nodes = [powers[: max(1, 2**level // 4)] % 2**level / 2**level for level in range(LEVELS + 1)]
    products = [np.ones(len(u)) for u in nodes]
    vector: list[int] = []
    for component in range(COMPONENTS):
        factors = [quality_factor(u, component) for u in nodes]
        total, score = np.zeros(1), np.zeros(1)
        for level, (product, values) in enumerate(zip(products, factors)):
            sums = np.fft.irfft(np.fft.rfft(product).conj() * np.fft.rfft(values), len(values))
            total = np.resize(total, len(sums)) + sums * (2 if level > 1 else 1)
            score = np.resize(score, len(sums))
            if level >= 4:
                weight = 1.0 if level <= 14 else 0.25
                score += weight * np.log(np.maximum(total / 2**level - 1, 1e-14))
        best = int(np.argmin(score)) if component else 0
        vector.append(int(powers[best]))
        products = [product * np.roll(values, -best) for product, values in zip(products, factors)]
    return vector


if __name__ == "__main__":
    print("\n".join(map(str, search())))
