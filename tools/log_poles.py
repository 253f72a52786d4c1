"""Writes rational approximations of the logarithm and the root: ``python tools/log_poles.py``.

On [1/h, h], log x ~ (x - 1) sum_k w_k / (x + s_k) interpolates at 1 and at the 2m other Zolotarev
nodes, which is nearly minimax. All shifts s_k and weights w_k are positive.

Zolotarev's approximation of 1 / sqrt(x) by sum_k c_k / (x + s_k) has a closed form (Hale, Higham,
Trefethen 2008). Times x, it is a constant plus such a sum, with w_k = c_k s_k / (1 + s_k).
"""

from pathlib import Path

import mpmath as mp

mp.mp.dps = 300
FOLDER = Path(__file__).parents[1] / "cpp" / "linalg"
ROOT_RATIOS = [16**k for k in range(1, 15)]
RATIOS = [1.125, 2, *(4**k for k in range(1, 14))]  # h^2
LARGEST_SINGLE_RATIO = 4**8


def interpolant(ratio, m):
    with mp.workdps(40):
        h, parameter = mp.sqrt(ratio), 1 - 1 / mp.mpf(ratio) ** 2
        spacing = mp.ellipk(parameter) / (4 * m + 2)
        upper = [h * mp.re(mp.ellipfun("dn", (2 * j + 1) * spacing, parameter)) for j in range(m)]
    nodes = upper + [1 / x for x in reversed(upper)]
    # p(x) = q(x) log(x) / (x - 1) at the nodes, with q monic of degree m.
    values = [mp.log(x) / (x - 1) for x in nodes]
    pairs = list(zip(nodes, values, strict=True))
    system = [[x**k for k in range(m)] + [-f * x**k for k in range(m)] for x, f in pairs]
    solution = list(mp.lu_solve(mp.matrix(system), mp.matrix([f * x**m for x, f in pairs])))
    p, q = solution[:m][::-1], [1, *solution[m:][::-1]]
    guesses = [-x for x in nodes[::2]]
    roots = sorted(mp.re(x) for x in mp.polyroots(q, 500, extraprec=300, roots_init=guesses))
    poles = [(-x, mp.polyval(p, x) / mp.polyval(q, x, derivative=True)[1]) for x in roots]
    grid = [h ** mp.cos(mp.pi * k / 400) for k in range(401)]
    error = max(abs((x - 1) * sum(w / (x + s) for s, w in poles) - mp.log(x)) for x in grid)
    return 1.02 * float(error), poles


def root_approximant(ratio, m):
    """Return the relative error and the poles."""
    with mp.workdps(50):
        h, parameter = mp.sqrt(ratio), 1 - 1 / mp.mpf(ratio)
        spacing, poles = mp.ellipk(parameter) / m, []
        for k in range(m):
            sn, cn, dn = (
                mp.re(mp.ellipfun(f, (k + 0.5) * spacing, parameter)) for f in ("sn", "cn", "dn")
            )
            shift, factor = (sn / cn) ** 2 / h, 2 * spacing * dn / (mp.pi * mp.sqrt(h) * cn**2)
            poles.append((shift, factor * shift / (1 + shift)))
        grid = [h ** (k / mp.mpf(200)) for k in range(-200, 201)]
        error = max(
            abs(mp.sqrt(x) * sum(w * (1 + s) / s / (x + s) for s, w in poles) - 1) for x in grid
        )
    return 1.02 * float(error), poles


def root_tables():
    rules, numbers, m = [], [], 0
    for ratio in ROOT_RATIOS:
        error = 1.0
        while error > min(2e-17 * ratio, 1e-13):
            m += 2
            error, poles = root_approximant(ratio, m)
        rules.append(f"{{{ratio}, {error:.1e}, {m}, {len(numbers) // 2}}}")
        numbers += [repr(float(value)) for pole in poles for value in pole]
    return rules, numbers


def log_tables():
    rules, numbers = [], []
    for ratio in RATIOS:
        # Rounding the matrix already costs epsilon times the ratio.
        floor = min(2e-17 * ratio, 2e-12)
        wanted = [3e-4, 2e-6] if ratio <= LARGEST_SINGLE_RATIO else []
        m, error, kept = 0, 1.0, 0
        for target in [*wanted, floor]:
            while error > target:
                m += 2
                error, poles = interpolant(ratio, m)
            if m > kept:
                rules.append(f"{{{ratio}, {error:.1e}, {m}, {len(numbers) // 2}}}")
                numbers += [repr(float(value)) for pole in poles for value in pole]
                kept = m
    return rules, numbers


def write(function, rules, numbers):
    pairs = [f"{{{s}, {w}}}" for s, w in zip(numbers[::2], numbers[1::2], strict=True)]
    lines = ["// Written by tools/log_poles.py."]
    for name, items, width in (
        (f"Rule k{function}Rules", rules, 3),
        (f"Pole k{function}Poles", pairs, 2),
    ):
        rows = (", ".join(items[k : k + width]) for k in range(0, len(items), width))
        lines += [f"constexpr {name}[] = {{", *(f"    {row}," for row in rows), "};"]
    (FOLDER / f"{function.lower()}_poles.inc").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    write("Log", *log_tables())
    write("Root", *root_tables())
