import json

import pytest

PAIRS = "Space.lipschitz('euclidean') @ Weights.subset(n1)"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs in an empty folder, and gives the JSON record (None if refused) and the messages."""
    from ednm_dsl._cli.main import main  # Imported any earlier, it would escape typeguard.

    monkeypatch.chdir(tmp_path)

    def run(name, *options, model=PAIRS, covariates="x"):
        code = main(
            ["match", name, "--treatment", "t", "--covariates", covariates, "--model", model, "--json", *options]
        )
        printed = capsys.readouterr()
        return None if code else json.loads(printed.out), printed.err

    return run
