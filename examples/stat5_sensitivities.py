"""The sensitivities of a stiff signalling model, STAT5 dimerisation, whose rates span ten decades.

The model is from Boehm et al., J. Proteome Res. 2014, with values from the PEtab benchmark collection.
"""

import torch
from command_line import arguments, save
from matplotlib.figure import Figure

from torch_odesens import sensitivities

STATES = ["A", "B", "AB", "AA", "BB", "nAA", "nAB", "nBB"]
Y0 = [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0]
RATES = {
    "deg": 0.026982514033029,
    "exp_het": 1.00067973851508e-5,
    "exp_hom": 0.006170228086381,
    "imp_het": 0.0163679184468,
    "imp_hom": 97749.3794024716,
    "phos": 15766.5070195731,
}


def stat5(t, y, p):
    a, b, ab, aa, bb, naa, nab, nbb = y
    deg, exp_het, exp_hom, imp_het, imp_hom, phos = p
    k, volumes = 1.25e-7 * phos * torch.exp(-deg * t), 1.4 / 0.45
    formed = k * torch.stack([a * a, a * b, b * b])
    imported = torch.stack([imp_hom * aa, imp_het * ab, imp_hom * bb])
    exported = torch.stack([exp_hom * naa, exp_het * nab, exp_hom * nbb])
    freed, dimers = exported / volumes - formed, formed - imported
    monomers = 2 * freed[::2] + freed[1]
    return torch.cat([monomers, dimers[[1, 0, 2]], volumes * imported - exported])


def main():
    out = arguments(__doc__).out
    p = torch.tensor(list(RATES.values()), dtype=torch.float64)
    s = sensitivities(stat5, Y0, torch.linspace(0, 240, 241), p, method="ode15s", rtol=1e-8, atol=1e-12)
    by_log_p = s.V * p
    print(f"{s.stats['steps']} steps and {s.stats['factorisations']} factorisations on the {s.engine} engine")
    print("The largest |dy / d log p| over all states and times:")
    for name, size in zip(RATES, by_log_p.abs().amax((0, 1)), strict=True):
        print(f"  {name:8}{size:10.3g}")

    figure = Figure(figsize=(11, 5.5))
    for k, axes in enumerate(figure.subplots(2, 4, sharex=True).flat):
        lines = axes.plot(s.t, by_log_p[:, k])
        axes.set_title(STATES[k])
    figure.legend(lines, RATES, loc="outside right center", title="p")
    figure.supxlabel("minutes")
    figure.supylabel("dy / d log p")
    save(figure, out / "stat5.png")


if __name__ == "__main__":
    main()
