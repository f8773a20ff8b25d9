"""Complex, geometric and integer models. Each function makes its data, and returns what writes the model with it."""

from functools import reduce

import numpy as np

_PAULI_MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def complex_lasso(rng):
    """A signal with 40 of 2,000 entries, from 500 noisy measurements."""
    sensing = _complex_normal(rng, 500, 2000) / np.sqrt(500)
    signal = np.zeros(2000, complex)
    signal[rng.choice(2000, 40, replace=False)] = _complex_normal(rng, 40)
    measured = sensing @ signal + 0.02 * _complex_normal(rng, 500)
    weight = np.abs(sensing.conj().T @ measured).max() / 20

    def build(lib):
        z = lib.Variable(2000, complex=True)
        return lib.Minimize(lib.sum_squares(sensing @ z - measured) / 2 + weight * lib.norm1(z)), []

    return build


def state_tomography(rng):
    """The state of five qubits that best fits the noisy means of 400 products of Pauli matrices."""
    amplitudes = _complex_normal(rng, 32, 2)
    state = amplitudes @ amplitudes.conj().T / np.sum(np.abs(amplitudes) ** 2)
    words = np.unravel_index(1 + rng.choice(4**5 - 1, 400, replace=False), (4,) * 5)
    observables = [reduce(np.kron, _PAULI_MATRICES[list(word)]) for word in zip(*words)]
    means = np.array([np.trace(each @ state).real for each in observables]) + 0.05 * rng.standard_normal(400)

    def build(lib):
        rho = lib.Variable((32, 32), hermitian=True)
        predicted = lib.hstack([lib.real(lib.trace(each @ rho)) for each in observables])
        return lib.Minimize(lib.sum_squares(predicted - means)), [rho >> 0, lib.real(lib.trace(rho)) == 1]

    return build


def power_control(rng):
    """The least total power of 1,000 transmitters, each of which must be heard over eight others."""
    count = 1000
    neighbours = (np.arange(count)[:, None] + rng.integers(1, 30, (count, 8))) % count
    gains = rng.uniform(0.01, 0.1, (count, 8))
    noise = rng.uniform(0.5, 1.5, count)

    def build(lib):
        power = lib.Variable(count, pos=True)
        # CVXPY takes minutes to read one sum along an axis of this size, so the sum is written out.
        interference = sum((lib.multiply(gains[:, k], power[neighbours[:, k]]) for k in range(8)), start=noise)
        return lib.Minimize(lib.sum(power)), [interference / power <= 1 / 1.5, power <= 100]

    return build


def gate_sizing(rng):
    """The least delay of a circuit of 500 gates within an area, written gate by gate. It has 1,000 variables."""
    count = 500
    drivers = [rng.choice(np.arange(max(gate - 40, 0), gate), min(gate, 2), replace=False) for gate in range(count)]
    loads = [[later for later in range(count) if gate in drivers[later]] for gate in range(count)]
    areas = rng.uniform(1, 3, count)

    def build(lib):
        size = lib.Variable(count, pos=True)
        arrival = lib.Variable(count, pos=True)
        constraints = [size >= 1, areas @ size <= 3 * areas.sum()]
        for gate in range(count):
            delay = sum((size[later] for later in loads[gate]), start=2.0) / size[gate]
            constraints += [arrival[driver] + delay <= arrival[gate] for driver in drivers[gate]]
            if gate == 0:
                constraints.append(delay <= arrival[gate])
        return lib.Minimize(lib.max(arrival)), constraints

    return build


def facility_location(rng):
    """Which of 30 depots of limited capacity to open for 100 customers."""
    depots, customers = rng.random((30, 2)), rng.random((100, 2))
    demands = rng.integers(5, 35, 100)
    costs = 10 * np.linalg.norm(depots[:, None] - customers, axis=2) * demands
    opening_costs = rng.integers(300, 900, 30)
    capacities = rng.integers(150, 400, 30)

    def build(lib):
        is_open = lib.Variable(30, boolean=True)
        share = lib.Variable((30, 100), nonneg=True)
        constraints = [
            lib.sum(share, axis=0) == 1,
            share @ demands <= lib.multiply(capacities, is_open),
            share <= is_open[:, None],
        ]
        return lib.Minimize(opening_costs @ is_open + lib.sum(lib.multiply(costs, share))), constraints

    return build


_CLARABEL = {"solver": "CLARABEL"}
# At its default tolerance, SCS's value is seldom close enough to the optimum to count.
_SCS = {"solver": "SCS", "eps": 1e-6}

# Each race has its options, and the further options of CVXPY's runs, of which the fastest counts.
RACES = [
    (complex_lasso, {}, [_CLARABEL, _SCS]),
    (state_tomography, {}, [_CLARABEL, _SCS, {"solver": "SCS"}]),
    (power_control, {"gp": True}, [_CLARABEL, _SCS]),
    (gate_sizing, {"gp": True}, [_CLARABEL, _SCS]),
    (facility_location, {}, [{"solver": "HIGHS"}]),
]
