"""Open results in real ParaView: pvpython scripts/check_paraview.py DIR...

Each DIR/solution.pvd must hold the documented arrays, and its density must integrate to 1.
"""

import sys
from pathlib import Path

from paraview import servermanager, simple

COMPONENTS = {"density": 1, "phase": 1, "real": 1, "imag": 1, "current": 3}
TOLERANCE = 1e-3


def faults_of(folder: Path) -> list[str]:
    """Print the figures of one result, and return what is wrong with it."""
    path = folder / "solution.pvd"
    if not path.is_file():
        return [f"{path} does not exist"]
    reader = simple.PVDReader(FileName=str(path))
    reader.UpdatePipeline()
    found = {array.GetName(): array.GetNumberOfComponents() for array in reader.PointData}
    faults = [
        f"no point array {name} with {count} component(s)"
        for name, count in COMPONENTS.items()
        if found.get(name) != count
    ]
    if faults:
        return faults
    integrals = servermanager.Fetch(simple.IntegrateVariables(Input=reader))
    mass = integrals.GetPointData().GetArray("density").GetValue(0)
    grid = reader.GetDataInformation()
    print(
        f"{folder}: {grid.GetNumberOfPoints()} points, {grid.GetNumberOfCells()} cells, "
        f"integral of density {mass:.6f}, arrays {' '.join(found)}"
    )
    return [] if abs(mass - 1) <= TOLERANCE else [f"the integral is not 1 to {TOLERANCE:g}"]


def main(folders: list[str]) -> int:
    if not folders:
        print(__doc__, file=sys.stderr)
        return 2
    faults = [f"{folder}: {fault}" for folder in folders for fault in faults_of(Path(folder))]
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
