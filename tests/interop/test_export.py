import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmc as mc

RNG = np.random.default_rng(0)
DRAWS = {"beta": RNG.gamma(2, size=(1200, 2, 3)), "count": RNG.poisson(3, 1200).astype(np.int32)}
LOG_WEIGHTS = -RNG.random(1200)


@pytest.fixture(scope="module")
def az():
    with warnings.catch_warnings(action="ignore"):  # ArviZ 0.23 announces 1.0 on import.
        return pytest.importorskip("arviz")


@pytest.mark.quick
def test_a_frame_has_a_column_a_coordinate_and_is_indexed_by_chain():
    frame = mc.as_sample(DRAWS, chains=4).to_pandas()
    assert list(frame) == [f"beta[{i}, {j}]" for i in range(2) for j in range(3)] + ["count"]
    assert frame.index.names == ["chain", "draw"] and frame["count"].dtype == np.int32
    np.testing.assert_allclose(frame.loc[2, "beta[1, 0]"], DRAWS["beta"][600:900, 1, 0], rtol=1e-6)


def test_a_frame_keeps_the_weights_and_can_be_edited_and_read_back():
    sample = mc.as_sample({"a": DRAWS["beta"][:, 0, 0]}, LOG_WEIGHTS + 5)
    frame, weights = sample.to_pandas(), np.exp(LOG_WEIGHTS) / np.exp(LOG_WEIGHTS).sum()
    np.testing.assert_allclose(np.exp(frame["log_weight"]), weights, rtol=1e-5)
    log_weights = frame.pop("log_weight")
    pd.testing.assert_frame_equal(mc.as_sample(frame, log_weights).to_pandas()[["a"]], frame)
    frame.loc[0, "a"] = -1
    assert sample.values["a"][0] > 0


@pytest.mark.quick
def test_arviz_gets_the_chains_and_agrees_on_their_diagnostics(az):
    sample = mc.as_sample(DRAWS, chains=4)
    data = sample.to_arviz()
    beta = data.posterior["beta"]
    assert beta.dims[:2] == ("chain", "draw") and data.posterior["count"].dtype == np.int32
    np.testing.assert_allclose(beta, DRAWS["beta"].reshape(4, 300, 2, 3), rtol=1e-6)
    np.testing.assert_allclose(az.rhat(data)["beta"], sample.info.r_hat["beta"], rtol=1e-4)


def test_independent_draws_make_one_chain(az):
    posterior = mc.as_sample(DRAWS["count"]).to_arviz().posterior
    np.testing.assert_array_equal(posterior["x"], DRAWS["count"][None])


def test_weights_are_not_dropped_for_arviz(az, key):
    sample = mc.as_sample(DRAWS["count"], LOG_WEIGHTS)
    with pytest.raises(ValueError, match="resample"):
        sample.to_arviz()
    assert sample.resample(key, 100).to_arviz().posterior["x"].shape == (1, 100)


def test_no_variable_is_lost_to_a_clash_of_names(az):
    counts = DRAWS["count"]
    with pytest.raises(ValueError, match="log_weight"):
        mc.as_sample({"log_weight": counts}, LOG_WEIGHTS).to_pandas()
    with pytest.raises(ValueError, match="'a.b'"):
        mc.as_sample({"a": {"b": counts}, "a.b": counts}).to_arviz()
    with pytest.raises(ValueError, match="'draw'"):
        mc.as_sample({"draw": counts}).to_arviz()


@pytest.mark.parametrize("export", [mc.Sample.to_pandas, mc.Sample.to_arviz])
def test_failures_lanes_and_a_missing_library_are_explained(export, monkeypatch):
    sample = mc.as_sample(DRAWS["count"])
    with pytest.raises(mc.SamplingError):
        export(mc.as_sample(DRAWS["count"], LOG_WEIGHTS * np.nan, throw=False))
    with pytest.raises(ValueError, match="batch of shape"):
        export(jax.tree.map(lambda x: x[None], sample))
    library = export.__name__.removeprefix("to_")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ModuleNotFoundError, match=f"pip install {library}"):
        export(sample)


def test_a_name_with_a_slash_is_no_path(az):
    found = mc.as_sample({"km/h": DRAWS["count"]}).to_arviz().posterior
    assert list(found.data_vars) in (["km/h"], ["km\N{DIVISION SLASH}h"])


def test_the_loo_of_arviz_runs_on_the_log_likelihood_and_agrees(az):
    y = np.linspace(-2, 2, 25)
    sample = mc.as_sample(np.random.default_rng(1).normal(0, 0.2, 1200), chains=4)

    def pointwise(mean):
        return mc.Normal(mean, 1).log_prob(y)

    theirs, ours = az.loo(sample.to_arviz(log_likelihood=pointwise)), mc.loo(sample, pointwise)
    elpd = theirs.elpd_loo if az.__version__.startswith("0.") else theirs.elpd
    assert elpd == pytest.approx(float(ours.elpd), abs=0.01)
    named = sample.to_arviz(log_likelihood=lambda mean: {"height": pointwise(mean)})
    assert named.log_likelihood["height"].shape == (4, 300, 25)
