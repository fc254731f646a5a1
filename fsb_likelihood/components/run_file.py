"""An input file for cobaya-run, read as Cobaya reads it."""

from typing import Any

from cobaya.yaml import InputSyntaxError, yaml_load

from ..readers.text import read_text
from ..runtime.errors import InputError
from ..runtime.files import PathLike, existing_file

MODEL_BLOCKS = ("theory", "likelihood", "params", "auto_params", "prior", "packages_path")


def read_run(name: PathLike) -> dict[str, Any]:
    path = existing_file(name)
    try:
        info = yaml_load(read_text(path), file_name=str(path))
    except InputSyntaxError as error:
        raise InputError(str(error)) from error
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply; look for brackets that are not closed") from None
    if not isinstance(info, dict) or not ("likelihood" in info or "post" in info):
        raise InputError(f"{path}: is not an input file for cobaya-run, with likelihood and params")
    return info


def chain_root(info: dict[str, Any], name: PathLike) -> str:
    """Where the run writes its chain, relative to the working directory."""
    post = info.get("post") or {}
    root = post.get("output") or info.get("output")
    if not isinstance(root, str):
        raise InputError(f"{name}: has no `output`, so its run keeps no chain")
    if "suffix" not in post:
        return root
    return f"{root}{'' if root.endswith('/') else '.'}post.{post['suffix']}"
