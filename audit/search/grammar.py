"""Draws models: one of `BASES`, and up to two of `ADDITIONS`. List an ingredient twice to draw it twice as often.

Reactions run one way along a chain or are linear, and forced parts are damped, so that no model is chaotic.
"""

import itertools
import math

from ..draws import Draws
from .model import Model, Precision, Trigger
from .sketch import ASKEW, Sketch, typed

# This many consecutive seeds differ only in their numbers, and so share their compiled code.
BLOCK = 8


def draw_model(seed: int) -> Model:
    s = Sketch(Draws(f"form {seed // BLOCK}"), Draws(f"numbers {seed}"))
    s.form.choice(BASES)(s)
    for _ in range(s.form.choice([0, 1, 1, 2]) if s.amounts else 0):
        s.form.choice(ADDITIONS)(s)
    return s.finish()


# Rate laws: each returns its name, and the rate at which it uses up the amount x.


def first_order(s: Sketch, x: str) -> tuple[str, str]:
    if s.form.chance(0.3):
        volume = s.constant("V", s.draw.number(0.2, 1))
        return "mass action", f"{s.coefficient(f'{s.rate()} / {volume}')} * {x}"
    return "mass action", f"{s.rate()} * {x}"


def second_order(s: Sketch, x: str) -> tuple[str, str]:
    s.drains = False
    return "second order", f"{s.rate()} / {s.unit} * {x} * {s.form.choice([x, s.amounts[0]])}"


def michaelis_menten(s: Sketch, x: str) -> tuple[str, str]:
    name, smallness = s.form.choice([("Michaelis-Menten", (1, 100)), ("tiny Michaelis constant", (1e4, 5e9))])
    half = s.constant("K", s.unit / s.draw.number(*smallness))
    return name, f"{s.rate(1, 10)} * {s.unit} * {x} / ({half} + positive({x}))"


def hill(s: Sketch, x: str) -> tuple[str, str]:
    s.drains = s.settles = False
    ratio = f"positive({x}) / {s.level(0.01, 1)}"
    power = s.form.choice([f"({ratio}) ** 2", f"({ratio}) ** 4", f"clamp({ratio}, min=0) ** 2.5"])
    return "Hill", f"{s.rate()} * {s.unit} * {power} / (1 + {power})"


def fractional_order(s: Sketch, x: str) -> tuple[str, str]:
    """Below 1 only for a reactant that runs out. One that is being made would start with an infinite Jacobian."""
    order = s.form.choice([0.3, 0.5, 0.5, 0.75]) if x == s.amounts[0] else 1.5
    return "fractional order", f"{s.rate(1, 10)} * {s.unit} * clamp({x} / {s.unit}, min=0) ** {order}"


def growing_rate(s: Sketch, x: str) -> tuple[str, str]:
    return "growing rate", f"{s.rate(1, 10)} * (t / {s.tau}) ** {s.form.choice([1, 2])} * {x}"


LAWS = (*[first_order] * 5, second_order, michaelis_menten, michaelis_menten, hill, fractional_order, growing_rate)


# Bases.


def chain(s: Sketch) -> None:
    """Each species turns into the next, and the last may leave."""
    s.amounts = [s.state(s.level(1, 5)), *(s.state() for _ in range(s.form.choice([0, 1, 1, 2])))]
    s.drains = len(s.amounts) == 1 or s.form.chance(0.7)
    if s.drains:
        s.term(*s.form.choice(LAWS)(s, s.amounts[-1]), (s.amounts[-1], -1))
    for source, product in itertools.pairwise(s.amounts):
        law = s.form.choice(LAWS)
        s.term(*law(s, source), (source, -1), (product, 1))
        if s.form.chance(0.25) and law is not fractional_order:
            s.term("reversible", f"{s.rate(1, 10)} * {product}", (product, -1), (source, 1))


def binding(s: Sketch) -> None:
    """A + B <-> C, with two conserved totals."""
    a, b, c = s.amounts = [s.state(s.level(1, 5)), s.state(s.level(0.1, 5)), s.state()]
    s.term("conserved total", f"{s.rate()} / {s.unit} * {a} * {b} - {s.rate()} * {c}", (a, -1), (b, -1), (c, 1))


def rate_matrix(s: Sketch) -> None:
    """A Markov chain. The rounding of its diagonal is a true leak, which limits the finite horizons."""
    states = [s.state(s.level(1, 1)), s.state(), s.state()]
    s.precision = s.form.choice(list(Precision))
    s.settled, s.longest = 100, 1e6 if s.precision is Precision.DOUBLE else 2
    rates = {pair: s.rate(1, 10, fitted=True) for pair in itertools.permutations(states, 2)}
    for x in states:
        rates[x, x] = "-" + " - ".join(rates[x, other] for other in states if other != x)
    rows = ", ".join(f"stack([{', '.join(rates[source, x] for source in states)}])" for x in states)
    matrix = s.coefficient(f"stack([{rows}])")
    for k, x in enumerate(states):
        s.term("rate matrix", f"({matrix} @ stack([{', '.join(states)}]))[{k}]", (x, 1))


def contact(s: Sketch) -> None:
    """A damped ball that bounces on a Hertz contact."""
    height, speed = s.state(s.level(0.5, 1)), s.state(size=s.unit / s.tau)
    gravity, stiffness = s.constant("g", s.unit / s.tau**2), s.constant("E", s.draw.number(10, 1e6))
    force = f"{stiffness} * clamp(-{height} / {s.unit}, min=0) ** 1.5"
    s.term("Hertz contact", speed, (height, 1))
    s.term("Hertz contact", f"{gravity} * ({force} - 1) - {s.rate(0.01, 0.5)} * {speed}", (speed, 1))
    s.cycles(5)


def _supply(s: Sketch, low: float, high: float) -> str:
    s.cycles(3)
    return f"{s.constant('U', s.draw.number(low, high))} * sin({typed(2 * math.pi / s.tau)} * t)"


def _diode(s: Sketch, voltage: str) -> str:
    growth = s.form.choice([f"expm1(({voltage}) / 0.026)", f"(exp(({voltage}) / 0.026) - 1)"])
    return f"{s.constant('I', 1e-6 / s.draw.number(1, 1e8), fitted=s.form.chance(0.5))} * {growth}"


def _resistor(s: Sketch, voltage: str) -> str:
    return f"({voltage}) / {s.constant('R', s.draw.number(100, 1e4))}"


def rectifier(s: Sketch) -> None:
    """A diode charges a capacitor, from rest. The node before it is algebraic, or has a stray capacity."""
    capacity = s.duration(0.1, 10) / 1e3
    node, out = s.state(size=1, mass=s.form.choice([0, 0, 1e-4]) * capacity), s.state(size=1, mass=capacity)
    s.term("diode", _resistor(s, f"{_supply(s, 1, 20)} - {node}"), (node, 1))
    s.term("diode", _diode(s, f"{node} - {out}"), (node, -1), (out, 1))
    s.term("diode", _resistor(s, out), (out, -1))


def amplifier(s: Sketch) -> None:
    """A transistor stage between two coupling capacitors, as in Hairer and Wanner's book."""
    capacity = s.tau * 1e-4
    entry, base, collector, out = (s.state(start, size=1, mass=0) for start in ("0.0", "3.0", "6.0", "0.0"))
    emitter = s.state("3.0", size=1, mass=2 * capacity)
    s.capacitors += [(entry, base, typed(capacity)), (collector, out, typed(3 * capacity))]
    s.term("transistor", _diode(s, f"{base} - {emitter}"), (base, -0.01), (emitter, 1), (collector, -0.99))
    drops = {entry: f"{_supply(s, 0.01, 0.5)} - {entry}", base: f"6 - 2 * {base}", collector: f"6 - {collector}"}
    for node, drop in {**drops, emitter: f"-{emitter}", out: f"-{out}"}.items():
        s.term("transistor", _resistor(s, drop), (node, 1))


def floating_capacitors(s: Sketch) -> None:
    """Three capacitors in a ring, with none to earth. The mass matrix is full, and singular only up to rounding."""
    s.precision = s.form.choice([Precision.DOUBLE, Precision.SINGLE_CONSTANTS, Precision.SINGLE])
    nodes = [s.state(size=1, mass=0) for _ in range(3)]
    s.capacitors += [(a, b, s.duration(0.1, 2) / 1e3) for a, b in itertools.combinations(nodes, 2)]
    supply = _supply(s, 1, 20) if s.form.chance(0.5) else s.constant("U", s.draw.number(1, 20))
    for node, drop in zip(nodes, [f"{supply} - {nodes[0]}", f"-{nodes[1]}", f"-{nodes[2]}"], strict=True):
        s.term("full mass matrix", _resistor(s, drop), (node, 1))


def several_roots(s: Sketch) -> None:
    """An algebraic state comes close to a fold, and a reset takes it far back along the same branch."""
    load, root, total = s.state(size=1), s.state(size=1, mass=0), s.state(size=1)
    curve = s.form.choice([f"sin({root})", f"2 * {root} / (1 + {root} ** 2)", f"{root} - {root} ** 3 / 6.75"])
    s.term("several roots", f"{s.rate(1, 10)} * ({s.draw.choice([0.8, 0.95, 0.99])} - {load})", (load, 1))
    s.term("several roots", f"{curve} - {load}", (root, 1))
    s.term("several roots", f"{s.rate(1, 10)} * ({root} - {total})", (total, 1))
    after = s.constant("c", s.draw.choice([-0.9, -0.5, 0.1]))
    s.triggers.append(Trigger("algebraic reset", {load: after}, times=(s.duration(0.5, 5),)))


BASES = (*[chain] * 16, binding, rate_matrix, contact, rectifier, amplifier, floating_capacitors, several_roots)


# Additions to the amounts of a base.


def integral(s: Sketch) -> None:
    s.settles &= s.drains
    s.term("integral", s.form.choice(s.amounts), (s.state(size=s.unit * s.tau), 1))


def catalyst(s: Sketch) -> None:
    """A trace of it is used up and given back in the same row. It converts an amount, or makes a product."""
    trace = typed(s.unit / s.draw.number(1, 5e9))
    x, enzyme, product = s.form.choice(s.amounts), s.state(s.constant("c", trace), size=trace), s.state()
    if s.form.chance(0.7):
        s.term("catalyst", f"{s.rate()} / {trace} * {enzyme} * {x}", (x, -1), (enzyme, -1), (product, 1), (enzyme, 1))
    else:
        s.term("catalyst", f"{s.rate()} * {typed(s.unit / trace)} * {enzyme}", (enzyme, -1), (enzyme, 1), (product, 1))
        s.term("catalyst", f"{s.rate()} * {product}", (product, -1))
    # Last in its row, since a slow decay before -v + v would be lost to func's own rounding.
    if s.form.chance(0.5):
        s.term("catalyst", f"{s.rate(0.001, 1)} * {enzyme}", (enzyme, -1))


def _fast_exchange(s: Sketch, ingredient: str, opening: str) -> None:
    """While `opening` is near 1, an amount is held in balance with a store, or at a level."""
    x, rate = s.form.choice(s.amounts), f"{s.rate(1e3, 5e9)} * {opening}"
    if s.form.chance(0.5):
        store = s.state(s.level(0.1, 5))
        s.term(ingredient, f"{rate} * ({store} - {x})", (x, 1), (store, -1))
    else:
        s.term(ingredient, f"{rate} * ({s.level(0.1, 5)} - {x})", (x, 1))
    s.drains = s.settles = False


def gate(s: Sketch) -> None:
    moment, width = s.constant("T", s.duration(0.2, 2)), s.duration(1e-3, 0.1)
    _fast_exchange(s, "gate", f"sigmoid({s.form.choice(['-', '-', ''])}(t - {moment}) / {width})")


def arrhenius(s: Sketch) -> None:
    """A quench or a heating, between 300 and 1,000 K."""
    first, last = s.form.choice([(1e3, 300.0), (1e3, 300.0), (300.0, 1e3)])
    kelvin = s.state(str(first), size=1e3)
    s.term("Arrhenius", f"{s.rate(1, 100)} * ({last} - {kelvin})", (kelvin, 1))
    _fast_exchange(s, "Arrhenius", f"exp({s.constant('E', s.draw.number(5e3, 4e4))} * (1e-3 - 1 / {kelvin}))")


def forcing(s: Sketch) -> None:
    period = s.duration(0.5, 5)
    phase = f"{s.constant('w', 2 * math.pi / period)} * t"
    if s.form.chance(0.4):
        name, shape = "periodic forcing", f"(1 + sin({phase}))"
    else:
        width = s.draw.number(0.01, 0.2)
        name, shape = "smooth pulses", f"exp(-(1 + cos({phase})) / {typed(width**2)}) / {width}"
        s.longest_step = min(s.longest_step, width * period / 2)
    s.term(name, f"{s.rate(0.1, 1)} * {s.unit} * {shape}", (s.amounts[0], 1))
    s.cycles(5 * period / s.tau)


def lone_pulse(s: Sketch) -> None:
    """A late and narrow bell. Its height may cancel, so that only the derivatives feel it."""
    moment, width = s.duration(2, 10), s.duration(0.02, 0.2)
    height = s.constant("c", s.unit, fitted=True)
    cancels = s.form.choice([False, True])
    # The arbiter's rates have a kink at zero, across which a height of zero would be differentiated.
    if cancels and not any("positive(" in term.rate or "clamp(" in term.rate for term in s.terms):
        height = f"({height} - {typed(s.unit)})"
    bell = s.form.choice(["exp(-{} ** 2)", "2 ** -{} ** 2", "sigmoid(20 * (1 - {} ** 2))"])
    s.term("lone pulse", f"{height} / {width} * {bell.format(f'((t - {moment}) / {width})')}", (s.amounts[0], 1))
    s.longest_step = min(s.longest_step, width / 4)
    s.cycles(20)


def special_input(s: Sketch) -> None:
    """A supply in the shape of 1 / Gamma."""
    s.term("lgamma", f"{s.rate(1, 2)} * {s.unit} * exp(-lgamma(1 + t / {s.tau}))", (s.amounts[0], 1))


def doses(s: Sketch) -> None:
    x, gap, dose = s.amounts[0], s.duration(0.2, 5), s.level(0.5, 5)
    if s.form.chance(0.85):
        times = tuple(typed(gap * k) for k in range(1, s.form.choice([2, 4])))
        s.triggers.append(Trigger("doses", {x: f"{x} + {dose}"}, times))
    else:
        times = tuple(gap * k for k in range(1, 8))
        s.triggers.append(
            Trigger("remainder", {x: f"{x} + {dose}"}, times, direction=0, spelling=f"t % {gap}", deserves_warning=True)
        )
        s.cycles(5 * gap / s.tau)


def threshold(s: Sketch) -> None:
    """A dose whenever the first amount falls to a level, or a note of when it last did."""
    x, level = s.amounts[0], s.constant("c", s.draw.number(0.01, 0.5) * ASKEW * s.unit)
    conditions = [("condition", f"{x} < {level}"), ("condition", f"({x} <= {level}) & (t > 0) | (t < 0)")]
    name, spelling = s.form.choice(
        [*[("threshold", "")] * 3, *conditions, ("cast condition", f"({x} < {level}).double()")]
    )
    resets = {s.state(size=s.tau): "t"}
    if s.form.chance(0.5):
        resets[x] = f"{x} + {s.level(0.5, 5)}"
        s.cycles(10 * s.fastest / s.tau)
    s.triggers.append(
        Trigger(name, resets, function=f"{level} - {x}", spelling=spelling, deserves_warning=name == "cast condition")
    )


def tiny_threshold(s: Sketch) -> None:
    """A level near atol. A tank falls to it at a steady speed and is refilled, or a population dies out there."""
    name, full, level = "threshold near atol", s.level(1, 5), s.constant("c", s.unit / s.draw.number(1e7, 2e9))
    x = s.state(full)
    if s.form.chance(0.3):
        s.term(name, f"{s.rate(1, 2)} * {s.unit}", (x, -1))
        s.triggers.append(Trigger(name, {x: full}, function=f"{x} - {level}", direction=-1))
        s.cycles(10)
    else:
        s.term(name, f"{s.rate(10, 100)} * {x}", (x, -1))
        s.triggers.append(Trigger(name, {x: f"0 * {x}"}, function=f"{x} - {level}", direction=-1, once=True))


def offset(s: Sketch) -> None:
    """A state drifts far from zero, as a clock or a pressure does, and passes a level about a tolerance away."""
    if s.precision is Precision.SINGLE:
        return  # The level would be a few roundings away.
    start = typed(s.unit * s.draw.choice([1e4, 1e5]))
    x, level = s.state(str(start), size=start), s.level(0.1, 1)
    s.term("offset", f"{s.rate(1, 10)} * {s.unit}", (x, 1))
    s.triggers.append(Trigger("offset", {s.state(size=s.tau): "t"}, function=f"{x} - {start} - {level}", once=True))
    s.cycles(10)


def peak(s: Sketch) -> None:
    """Notes the time at which an absorbed drug peaks. Its slope then decays into noise."""
    depot, blood, moment = s.state(s.level(1, 5)), s.state(), s.state(size=s.tau)
    uptake, loss = f"{s.rate()} * {depot}", f"{s.rate(1, 10)} * {blood}"
    s.term("peak", uptake, (depot, -1), (blood, 1))
    s.term("peak", loss, (blood, -1))
    s.triggers.append(Trigger("peak", {moment: "t"}, function=f"{uptake} - {loss}", direction=-1, once=True))


def mode(s: Sketch) -> None:
    """A pump fills a tank until an event turns it off, after which the event's function stays at zero."""
    on, tank, full = s.state("1.0", size=1), s.state(), s.level(0.2, 2)
    s.term("mode", f"{s.rate(1, 10)} * {s.unit} * {on}", (tank, 1), (s.amounts[0], 1))
    function = s.form.choice([f"{on} * ({tank} - {full})", f"{tank} - {full}"])
    s.triggers.append(Trigger("mode", {on: f"0 * {on}", tank: full}, function=function, once=True))


def clutch(s: Sketch) -> None:
    """Two shafts slip until their speeds meet. From then on both move, and their difference stays at zero."""
    slips, motor, load = s.state("1.0", size=1), s.state(s.level(1, 5)), s.state()
    s.term("clutch", f"{s.rate(1, 10)} * {s.unit} * {slips}", (motor, -1), (load, 1))
    s.term("clutch", f"{s.rate(0.1, 1)} * {motor}", (motor, -1), (load, -1))
    s.triggers.append(Trigger("clutch", {slips: f"0 * {slips}", load: motor}, function=f"{load} - {motor}", once=True))


def fast_binding(s: Sketch) -> None:
    """The bound part of an amount is the lower root of a quadratic. A wash-out may reset the amount."""
    x, bound = s.amounts[0], s.state(mass=0)
    balance = f"({x} - {bound}) * ({s.level(0.5, 2)} - {bound}) - {s.level(1e-7, 1)} * {bound}"
    s.term("algebraic row", f"({balance}) / {s.unit}", (bound, 1))
    if s.form.chance(0.5):
        s.triggers.append(Trigger("algebraic reset", {x: f"0.01 * {x}"}, times=(s.duration(0.01, 1),)))


def absent_species(s: Sketch) -> None:
    """It stays at zero, where the derivative by its start or by its supply, which nobody asks for, is unbounded."""
    x, rate = s.state(), s.rate(1, 10)
    growth = s.form.choice([f"{x} * (1 - {x} / {s.unit})", f"-{s.unit} * clamp({x} / {s.unit}, min=0) ** 0.5"])
    s.term("constant zero", f"{rate} * {growth}", (x, 1))
    if s.form.chance(0.5):
        s.term("constant zero", s.constant("zero", 0, fitted=True), (x, 1))
    s.fitted.append(s.states[0].start)


ADDITIONS = (
    *[integral] * 4,
    *[catalyst, gate, arrhenius, forcing, doses, threshold] * 2,
    *[lone_pulse, special_input, tiny_threshold, offset, peak, mode, clutch, fast_binding, absent_species],
)
