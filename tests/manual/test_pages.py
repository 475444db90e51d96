"""The manual's examples and links, and the built-in examples."""

import re
import tomllib

import pytest
from support.manual import PAGES, TUTORIAL, blocks

import gpfem
from gpfem.problem import examples
from gpfem.problem.build import problem_or_mesh_file
from gpfem.problem.file import read_tables


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page != TUTORIAL],
    ids=lambda page: page.name,
)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    assert page.name != "README.md" or re.fullmatch(r"3\.19037\d+ 7\n", printed)
    if page.name == "excited-states.md":
        # Its comments say what it prints.
        comments = re.findall(r"# (.*)", "\n".join(blocks(page, "python")))
        assert printed.splitlines() == comments


def test_problem_files_are_valid():
    texts = [text for page in PAGES for text in blocks(page, "toml") if text.startswith("[")]
    assert len(texts) > 3
    assert all(problem_or_mesh_file(tomllib.loads(text)).equation for text in texts)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(
            r'(?:\]\(|src=")(?!http)([^)"]+)', page.read_text(encoding="utf-8")
        ):
            name, _, anchor = target.partition("#")
            path = page.parent / name if name else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ], (page, target)


@pytest.mark.parametrize("name", examples.names())
def test_examples_are_valid(name):
    expected = {"cigar": 3, "spin-mixing": 1}.get(name, 3 if "droplet" in name else 2)
    assert problem_or_mesh_file(read_tables(name)).dimension == expected


@pytest.mark.parallel
def test_a_ring_reports_its_winding():
    summary = gpfem.solve("ring", gpfem.Discretization(accuracy=1e-4)).summary
    assert (
        summary["vortices"]["winding"] == 3 == pytest.approx(summary["angular_momentum"], abs=1e-3)
    )
