"""What a run's step makes of signals that are given in seconds."""

from .disturbance import Disturbance, to_steps

_NOTICEABLE = 0.1


def sampling_warnings(disturbance: Disturbance, step: float) -> list[str]:
    """Sentences on how the sampled disturbance differs from the one that was asked for."""
    found = []
    turns = (disturbance.frequency or 0) * step
    if turns >= 0.5 * (1 - 1e-12):
        alias = abs(turns - round(turns))
        seen = "vanishes" if min(alias, 0.5 - alias) < 1e-9 else f"aliases to {alias / step:.4g} Hz"
        found.append(
            f"a sine of {disturbance.frequency:g} Hz {seen} at a step of {step:g} s, which "
            f"carries only frequencies below {0.5 / step:g} Hz: shorten run.step"
        )
    if disturbance.duration is not None:
        cure = ", or give an impulse with its area" if disturbance.kind == "step" else ""
        what = f"a {disturbance.kind} disturbance"
        found += [text + cure for text in rounding_warnings(what, disturbance.duration, step)]
    return found


def rounding_warnings(what: str, seconds: float, step: float) -> list[str]:
    """A sentence on a duration that whole steps change noticeably, if they do."""
    if seconds > step / _NOTICEABLE:
        return []
    lasts = max(1, to_steps(seconds, step)) * step
    text = (
        f"{what} of {seconds:g} s lasts {lasts:g} s at a step of {step:g} s, which is "
        f"{lasts / seconds:.3g} times as long: shorten run.step"
    )
    return [text] if abs(lasts - seconds) > _NOTICEABLE * seconds else []
