"""Recompute the reference values with NumPy and SciPy alone, and print them beside the tabulated.

Fails if one differs by more than a unit of its last tabulated digit.
"""

import argparse
from decimal import Decimal

import cases
import spectrum_cases
import spinor_cases

CASES = cases.CASES | spectrum_cases.CASES | spinor_cases.CASES


def compare(case: str, refine: float) -> bool:
    recipe, tabulated = CASES[case]
    values, all_agree = recipe(refine), True
    for name, text in tabulated.items():
        difference = values[name] - float(text)
        agrees = abs(difference) <= 10.0 ** Decimal(text).as_tuple().exponent
        all_agree &= agrees
        print(
            f"{case:18} {name:14} {text:>13} {values[name]:16.12f} {difference:10.1e}"
            + ("" if agrees else "  DIFFERS"),
            flush=True,
        )
    return all_agree


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: {', '.join(CASES)}")
    parser.add_argument(
        "--refine", type=float, default=1, help="a factor on the resolution of continuum cases"
    )
    options = parser.parse_args()
    if unknown := [case for case in options.cases if case not in CASES]:
        parser.error(f"no case {unknown[0]}: choose from {', '.join(CASES)}")
    print(f"{'case':18} {'value':14} {'tabulated':>13} {'recomputed':>16} {'difference':>10}")
    agreements = [compare(case, options.refine) for case in options.cases or CASES]
    raise SystemExit(0 if all(agreements) else 1)


if __name__ == "__main__":
    main()
