import pytest

from fsb_likelihood import InputError
from fsb_likelihood.runtime.files import check_output


@pytest.mark.parametrize("name", ["mask.fits", "new/../mask.fits", "soft.fits", "hard.fits", "folder/mask.fits"])
def test_an_input_is_no_output_by_any_name(name, tmp_path):
    (mask := tmp_path / "mask.fits").write_text("precious")
    (tmp_path / "soft.fits").symlink_to(mask)
    (tmp_path / "hard.fits").hardlink_to(mask)
    (tmp_path / "folder").symlink_to(tmp_path)
    for source in (mask, tmp_path / "soft.fits"):
        with pytest.raises(InputError, match=r"is the input .* never replaced"):
            check_output(tmp_path / name, overwrite=True, inputs=[tmp_path / "absent.fits", source])
    check_output(tmp_path / "other.fits", overwrite=True, inputs=[mask])
