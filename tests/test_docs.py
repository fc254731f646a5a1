"""The manual's examples run, and its links lead somewhere."""

import re

import pytest
from support import ROOT, checkout, shell

import fsb_likelihood

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "(?:bash|python)")])
def test_examples_run(name, tmp_path):
    """Chains stop early, and ensembles are small."""
    script = "".join(blocks(name, "bash")) + "".join(
        f"python - <<'END'\n{each}END\n" for each in blocks(name, "python")
    )
    shorten = "sed -i 's/Rminus1_stop: .*/max_samples: 150/' run.yaml"
    script = script.replace("cobaya-run run.yaml", f"{shorten}\ncobaya-run run.yaml")
    assert "Traceback" not in shell(script, checkout(tmp_path))


def test_set_up_and_benchmark_commands_name_real_files():
    commands = "".join(block for name in PAGES for block in blocks(name, "sh"))
    scripts = re.findall(r"(?:benchmarks|scripts|yaml)/[\w.]+", commands)
    assert scripts
    assert [script for script in scripts if not (ROOT / script).is_file()] == []


def test_ci_runs_the_test_command_of_the_readme():
    (command,) = (block.strip() for block in blocks("README.md", "sh") if "pytest" in block)
    assert command in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        path = PAGES[name].parent / (target or name)
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-").lower() for heading in headings]


@pytest.mark.parametrize("name", fsb_likelihood.__all__)
def test_public_names_are_documented(name):
    assert ">>>" in getattr(fsb_likelihood, name).__doc__
    assert f"`{name}`" in PAGES["python.md"].read_text()
