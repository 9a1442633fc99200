"""The paper's agent as an FMI 2 FMU."""

from pythonfmu import Fmi2Causality, Fmi2Initial, Fmi2Slave, Fmi2Variability, Integer, Real


class Second(Fmi2Slave):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.force = self.push = self.first = self.second = 0.0
        self.gain, self.parts = 0.0, 4
        for name in ("force", "push"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        for name in ("first", "second"):
            self.register_variable(Real(name, initial=Fmi2Initial.exact))
        self.register_variable(
            Real("sensor", causality=Fmi2Causality.output, getter=lambda: self.first)
        )
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("gain", **fixed))
        self.register_variable(Integer("parts", **fixed))

    def do_step(self, current_time, step_size):
        def slope(a, b):
            return -2 * a + 2 * b, -a + b + self.gain * self.force + 0.5 * self.push

        h = step_size / self.parts
        for _ in range(self.parts):
            a, b = slope(self.first, self.second)
            a, b = slope(self.first + h * a / 2, self.second + h * b / 2)
            self.first, self.second = self.first + h * a, self.second + h * b
        return True
