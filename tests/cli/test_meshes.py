"""What the command says about split and broken meshes."""

import re
from pathlib import Path

from mesh_files import SQUARE, msh


def test_info_tells_what_was_split_and_merges_on_request(command):
    nodes = SQUARE | {label + 4: (x + 1, y, z) for label, (x, y, z) in SQUARE.items()}
    Path("two.msh").write_bytes(msh(nodes, [(3, 1, (1, 2, 3, 4)), (3, 1, (5, 6, 7, 8))]))
    plain = command("info two.msh")
    assert re.search("4 triangles, area 2\nsplit from +2 quadrilaterals\n", plain.out)
    assert "duplicate nodes" in plain.err
    for option, edges in ("--merge", 6), ("--no-merge", 8):
        result = command(f"info two.msh {option}")
        assert re.search(f"boundary +{edges} edges", result.out)
        assert result.err == ""
    assert "--merge needs --mesh" in command("solve poisson --f 1 --merge").err
