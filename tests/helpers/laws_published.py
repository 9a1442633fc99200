"""Scenarios with laws whose figures are known from elsewhere."""

PD_RING = {
    "plant": {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": "eye(2)", "E": [0, 1], "sensor_noise": 0.01},
    "graph": {"family": "cycle", "size": 6},
    "run": {"step": 0.05},
    "parameters": {"K": [1, 1.5]},
    "agents": {"all": {"controller": {"law": "u = -K*diff(y)"}}},
}


def cruise(headway=0.7, cars=5, radio=" + past(heard(u), 0.15)"):
    """The cooperative cruise control of Ploeg, van de Wouw and Nijmeijer."""
    law = f"e = -sensed(y(1:2)) - T*y(2:3)\nv' = (K*e{radio} - v)/T\nu = v"
    A = [[0, 1, 0], [0, 0, 1], [0, 0, -10]]
    return {
        "plant": {"A": A, "B": [0, 0, 10], "C": "eye(3)", "E": [0, 1, 0], "sensor_noise": 0},
        "graph": {"family": "path", "size": cars, "directed": True},
        "run": {"step": 0.01},
        "parameters": {"T": headway, "K": [0.2, 0.7]},
        "agents": {"all": {"controller": {"states": {"v": 0}, "law": law}}},
        "goal": {"error": "diff(x(1)) + T*x(2)"},
    }


def integrators(family, size, step, controller, **tables):
    """ẋ = u + d, measured without noise."""
    return {
        "plant": {"A": 0, "B": 1, "C": 1, "E": 1, "sensor_noise": 0},
        "graph": {"family": family, "size": size},
        "run": {"step": step},
        "agents": {"all": {"controller": controller}},
    } | tables
