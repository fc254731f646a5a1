"""The four BOSS slices of docs/validation.md, measured together and fitted with and without the FSB.

    python benchmarks/boss.py BOSS OUTPUT

BOSS is a folder with counts_z*.fits, nz_z*.txt and mask_{lowz,cmass}.fits.gz.
"""

import argparse
from pathlib import Path

import cobaya

import yaml
from fsb_likelihood import measure
from fsb_likelihood.commands.cli import main as fsb
from fsb_likelihood.theory.cosmology.parameters import FIDUCIAL

SLICES = {"z1": ("0.2_0.3", "lowz"), "z2": ("0.3_0.4", "lowz"), "z3": ("0.4_0.5", "cmass"), "z4": ("0.5_0.6", "cmass")}


def measurement(folder, output):
    tracers = {
        name: {
            "counts": folder / f"counts_z{z}.fits",
            "mask": folder / f"mask_{sample}.fits.gz",
            "nz": folder / f"nz_z{z}.txt",
        }
        for name, (z, sample) in SLICES.items()
    }
    filters = {"edges": [22, 62, 102, 142, 182]}
    return {"output": output, "bandpowers": {"width": 20}, "filters": filters, "tracers": tracers}


def fit(sacc_file, use, root):
    params = FIDUCIAL | {"sigma8": {"prior": {"min": 0.2, "max": 1.6}, "ref": 0.8, "latex": r"\sigma_8"}}
    for name in SLICES:
        params[f"{name}_b1s8"] = {"prior": {"min": 0.5, "max": 3}, "ref": 1.6, "drop": True}
        params[f"{name}_b1"] = {"value": f"lambda {name}_b1s8, sigma8: {name}_b1s8 / sigma8", "latex": f"b_1^{name[1]}"}
    options = {"sacc_file": str(sacc_file), "use": use, "bispectrum": "bihalofit", "ell_min": 22, "kmax_fsb": 0.1}
    return {
        "theory": {"fsb_likelihood.CCL": {"transfer_function": "eisenstein_hu"}, "fsb_likelihood.Projection": None},
        "likelihood": {"fsb_likelihood.FSBLikelihood": options},
        "params": params,
        "sampler": {"mcmc": {"covmat": f"{root}_proposal.covmat", "Rminus1_stop": 0.03, "seed": 0}},
        "output": str(root),
    }


def run(*arguments):
    if status := fsb([*map(str, arguments), "--force"]):
        raise SystemExit(status)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("boss", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    data, roots = arguments.output / "boss.sacc.fits", [arguments.output / name for name in ("cl", "cl_fsb")]
    measure(measurement(arguments.boss, data), overwrite=True)
    for root in roots:
        config = Path(f"{root}_run.yaml")
        config.write_text(yaml.safe_dump(fit(data, root.name.split("_"), root), sort_keys=False))
        run("forecast", config, "--output", f"{root}_forecast.png", "--covmat", f"{root}_proposal.covmat")
        cobaya.run(str(config), force=True)
        run("predict", config, "--chain", root, "--output", f"{root}.fits")
    names = ["sigma8", *(f"{name}_b1" for name in SLICES)]
    run("plot", data, "--theory", f"{roots[1]}.fits", "--chains", *roots, "--params", *names, "-o", arguments.output)


if __name__ == "__main__":
    main()
