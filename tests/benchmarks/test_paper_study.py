from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.paper import experiment, figure, tables

WOBBLE = np.repeat(np.linspace(0.5, 1.5, 20), 2)


def filtered(error):
    """A filter of 40 series whose every moment is off by about `error` in norm."""
    mean = error * WOBBLE[:, None, None] * np.tile([0.6, 0.8], (10, 1))
    cov = error * WOBBLE[:, None, None, None] * np.full((10, 2, 2), 0.5)
    return SimpleNamespace(mean=mean, cov=cov, predicted_mean=mean, predicted_cov=cov)


def test_the_intervals_and_orders_are_those_that_the_paper_defines(capsys, tmp_path):
    steps = experiment.STEPS | {"adaptive": 1e-4, "conventional": 1.0}
    errors = {label: experiment.errors(filtered(h**2), filtered(0)) for label, h in steps.items()}
    centre, half_width = errors["conventional"]["cov"]
    assert centre == pytest.approx(np.ones(9))
    assert half_width == pytest.approx(1.729 * WOBBLE[::2].std(ddof=1) / 20**0.5, rel=1e-3)
    assert experiment.order(errors, "predicted_mean") == pytest.approx(2)

    counts = dict.fromkeys(("accepted", "rejected"), errors["conventional"]["cov"])
    tables.show(dict.fromkeys(experiment.EXAMPLES, experiment.Result(errors, errors, counts)))
    output = capsys.readouterr().out
    assert "| 0 | printed | 1.36±0.03e-5 " in output
    assert "| 0 | ours    | 2.44±0.29e-4 " in output
    figure.draw(dict.fromkeys(experiment.EXAMPLES, counts), tmp_path / "steps.png")
    assert (tmp_path / "steps.png").read_bytes().startswith(b"\x89PNG")
