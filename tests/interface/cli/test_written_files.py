"""Where a file can be written, and who may read it then."""

import os
import subprocess
import sys

import pandas as pd
import pytest

from ednm_dsl.spaces.support.files import replacing

IN_ASCII_LOCALE = """
import sys
import pandas as pd
from ednm_dsl import Space, Study, Weights
from ednm_dsl._cli.main import main

folder, model = sys.argv[1], Space.lipschitz() @ Weights.probability()
model.compile(Study(pd.read_csv(f"{folder}/a.csv"), "t", "x")).write(f"{folder}/program.mps")
for suffix in (".parquet", ".xlsx", ".dta", ".csv"):
    options = ["--model", repr(model), "--target", f"{folder}/a.csv", "--out", f"{folder}/b{suffix}"]
    assert main(["match", f"{folder}/a.csv", "--treatment", "t", "--covariates", "x", *options]) == 0
"""


def test_a_folder_with_an_accent_serves_in_an_ascii_locale(tmp_path):
    folder = tmp_path / os.fsdecode("données".encode())
    folder.mkdir()
    (folder / "a.csv").write_text("t,x\n1,0\n1,5\n0,1\n0,4\n")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    subprocess.run([sys.executable, "-c", IN_ASCII_LOCALE, folder], env=os.environ | locale, check=True)
    assert sorted(os.listdir(folder)) == ["a.csv", "b.csv", "b.dta", "b.parquet", "b.xlsx", "program.mps"]
    assert "ENDATA" in (folder / "program.mps").read_text()
    with (folder / "b.parquet").open("rb") as file:
        assert pd.read_parquet(file, engine="pyarrow").weight.tolist() == [0.5] * 4


def test_a_draft_is_an_ordinary_file_of_the_folder(tmp_path):
    """So on Windows it inherits the folder's access rights, which a file in a temporary folder does not."""
    (tmp_path / "ordinary.csv").touch()
    with replacing(tmp_path / "b.csv") as draft:
        assert draft.parent == tmp_path.resolve()
    assert (tmp_path / "b.csv").stat().st_mode == (tmp_path / "ordinary.csv").stat().st_mode


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes.")
def test_the_draft_of_a_private_file_is_private(tmp_path):
    (tmp_path / "b.csv").touch(0o600)
    with replacing(tmp_path / "b.csv") as draft:
        assert draft.stat().st_mode & 0o777 == 0o600
