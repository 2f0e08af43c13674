"""A model's `state_names` and `input_names`, from the data to each result and message."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import llfjax as llf
import llfjax.plot

KEY = jax.random.key(0)
STATES = ["air", "wall"]
FRAME = pd.DataFrame(
    {
        "t": [0.0, 0.7, 1.1, 2.4, 2.9] * 3,
        "site": np.repeat(["S10", "S2", "S1"], 5),
        "y": np.sin(np.arange(15.0)),
        "heat": np.cos(np.arange(15.0)),
        "offset": np.linspace(-1, 2, 15),
        "floor": np.repeat([3.0, 1.0, 2.0], 5),
    }
)


class Plain(llf.Model):
    gain: float = llf.param(lower=0, default=0.8)

    def drift(self, t, x, u):
        return jnp.array([self.gain * u[0] - x[0] + 0.3 * x[1], -0.5 * x[1]])

    def diffusion(self, t, x, u):
        return jnp.array([0.4, 0.2])

    def observe(self, t, x, u):
        return x[0]

    def observation_cov(self, t, x, u):
        return 0.3 + u[1] ** 2

    def initial(self, t, u):
        return jnp.array([u[1], 0.1]), jnp.array([0.5, 0.7])


class Named(Plain):
    state_names = ("air", "wall")
    input_names = ("heat", "offset")


def variant(**attributes):
    return type("Variant", (Named,), attributes)()


def read(*inputs, by=None):
    frame = FRAME if by else FRAME[:5]
    return llf.Data.from_frame(frame, time="t", observed="y", inputs=inputs, by=by)


def pair(by=None):
    """Data in the model's order, and the same in another order with a column to spare."""
    return read("heat", "offset", by=by), read("offset", "floor", "heat", by=by)


def test_a_missing_input_and_a_wrong_count_are_refused():
    with pytest.raises(
        ValueError, match=r"`Named.input_names` holds 'heat'.*\['offset', 'floor'\]"
    ):
        llf.log_likelihood(Named(), read("offset", "floor"))
    with pytest.raises(ValueError, match=r"holds 'heat'.*\[\]"):
        llf.fit(Named(), read())
    with pytest.raises(ValueError, match=r"\('heat', 'offset'\).*3 input"):
        llf.filter(Named(), llf.Data([0.0], [1.0], np.ones((1, 3))))
    with pytest.raises(ValueError, match=r"holds 'offset'.*`inputs`: \['heat'\]"):
        llf.simulate(Named(), [0.0, 1.0], key=KEY, inputs={"heat": 1.0})
    with pytest.raises(ValueError, match="differ in shape"):
        llf.simulate(Named(), [0.0, 1.0], key=KEY, inputs={"heat": [1, 2], "offset": [1, 2, 3]})


def test_future_inputs_that_have_two_readings_are_refused():
    with pytest.raises(ValueError, match="either order"):
        llf.forecast(Named(), read("offset", "heat"), [4.0], [[1.0, 2.0]])


@pytest.mark.parametrize(
    ("attributes", "error", "message"),
    [
        ({"state_names": "air"}, TypeError, "state_names` must be a tuple"),
        ({"input_names": "heat"}, TypeError, "input_names` must be a tuple"),
        ({"state_names": ("air", "air")}, ValueError, "'air' twice"),
        ({"input_names": ["heat", "heat"]}, ValueError, "'heat' twice"),
        ({"state_names": ("air",)}, ValueError, r"\('air',\).* 2 state"),
        ({"drift": lambda self, t, x, u: x[:1]}, ValueError, r"the state \(air, wall\)"),
    ],
)
@pytest.mark.parametrize("wrap", [lambda model: model, llf.augment])
def test_bad_declarations_are_refused(attributes, error, message, wrap):
    with pytest.raises(error, match=message):
        llf.log_likelihood(wrap(variant(**attributes)), pair()[0])


def test_a_refusal_of_a_diffuse_start_names_the_state():
    model = variant(initial=lambda self, t, u: (jnp.zeros(2), jnp.array([1, jnp.inf])))
    with pytest.raises(ValueError, match="gives `wall`"):
        llf.filter(model, pair()[1], method=llf.Particles(10, key=KEY))


@pytest.mark.slow
def test_warnings_name_the_state():
    hidden = variant(
        drift=lambda self, t, x, u: -x, diffusion=lambda self, t, x, u: jnp.exp(x[1] * np.eye(2)[0])
    )
    with pytest.warns(llf.ApproximationWarning, match="`wall` only scales a noise"):
        llf.log_likelihood(hidden, pair()[1])
    diffuse = variant(
        drift=lambda self, t, x, u: 0 * x, initial=lambda self, t, u: (jnp.zeros(2), jnp.inf)
    )
    with pytest.warns(llf.ApproximationWarning, match="leaves `wall` with"):
        llf.log_likelihood(diffuse, pair()[1])


@pytest.mark.slow
def test_the_likelihood_reads_inputs_by_name():
    right, wrong = pair()
    result = llf.filter(Named(), wrong)
    first = norm.logpdf(FRAME.y[0], FRAME.offset[0], np.sqrt(0.8 + FRAME.offset[0] ** 2))
    np.testing.assert_allclose(result.log_density[0], first)
    expected = llf.log_likelihood(Plain(), right)
    assert abs(llf.log_likelihood(Plain(), read("offset", "heat")) - expected) > 0.1
    unnamed = llf.Data(right.ts, right.ys, right.inputs)
    assert "x0" in llf.filter(Plain(), result.data).to_frame()
    for data in (right, wrong, unnamed, result.data):
        np.testing.assert_allclose(llf.log_likelihood(Named(), data), expected)

    value, slopes = jax.jit(jax.value_and_grad(llf.log_likelihood, 1))(Named(), wrong)
    np.testing.assert_allclose(value, expected)
    assert np.any(np.asarray(slopes.inputs), 0).tolist() == [True, False, True]


@pytest.mark.slow
def test_attributes_of_another_kind_are_left_alone():
    data = pair()[0]
    for other in (lambda self: ["a"], {"air": 0}, 2, None, (0, 1, 2)):
        result = llf.filter(variant(state_names=other, input_names=other), data)
        assert result.data is data
        assert list(result.to_frame())[1:4:2] == ["x0", "x1"]


@pytest.mark.slow
def test_results_keep_their_names():
    right, wrong = pair("site")
    result = llf.filter(Named(), wrong)
    np.testing.assert_allclose(result.mean, llf.filter(Named(), right).mean)
    copies = [
        result,
        pickle.loads(pickle.dumps(result)),
        jax.jit(lambda own: own)(result),
        jax.tree.map(lambda own: own[1], result),
        llf.in_chunks(lambda chunk: llf.filter(Named(), chunk), wrong, size=3),
    ]
    for copy in copies:
        assert list(copy.to_frame())[2:5:2] == STATES
    assert list(result.to_frame(["a", "b"]))[2:5:2] == ["a", "b"]

    ax = Figure().subplots()
    llf.plot.states(result, show="wall", observed={"wall": "y"}, series="S2", ax=ax)
    assert ax.get_ylabel() == "wall"
    top, _ = llf.plot.field(result, show=["wall"], series="S1", ax=Figure().subplots(2))
    np.testing.assert_allclose(np.ravel(top.collections[0].get_array()), result.mean[0, :, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "verb",
    [
        lambda model, data: llf.smooth(model, data, ts=[0.3, 2.0]),
        lambda model, data: llf.sample_paths(model, data, 2, key=KEY),
        lambda model, data: llf.filter(llf.augment(model), data),
        lambda model, data: llf.filter(llf.Regimes(model, {"gain": [1, 3]}, np.ones((2, 2))), data),
    ],
)
def test_verbs_and_wrappers_take_both_kinds_of_names(verb):
    right, wrong = pair()
    expected, found = verb(Named(), right).to_frame(), verb(Named(), wrong).to_frame()
    assert {*STATES} < {*found}
    np.testing.assert_allclose(found, expected)


@pytest.mark.slow
def test_future_and_simulated_inputs_go_by_name():
    (right, wrong), ts, table = pair(), [3.2, 4.0], np.array([[1.5, 0.2], [-0.5, 0.2]])
    frame = pd.DataFrame({"offset": table[:, 1], "heat": table[:, 0]})
    expected = llf.forecast(Plain(), right, ts, table)
    for data, inputs in [(wrong, frame), (wrong, dict(frame, offset=0.2)), (right, table)]:
        found = llf.forecast(Named(), data, ts, inputs)
        np.testing.assert_allclose(found.mean, expected.mean)
        np.testing.assert_allclose(found.observation_cov, expected.observation_cov)

    drawn = llf.simulate(Named(), ts, key=KEY, inputs=frame)
    states = llf.simulate(Plain(), ts, key=KEY, inputs=table).states
    np.testing.assert_allclose(drawn.to_frame()[STATES], states)
    np.testing.assert_allclose(drawn.data.to_frame()[["heat", "offset"]], table)

    updated = llf.update(Named(), jnp.zeros(2), 1.0, 0.0, 0.6, frame.iloc[0])
    np.testing.assert_allclose(updated.mean[0], 0.6 / (1.3 + 0.2**2))


@pytest.mark.slow
def test_inference_reads_inputs_by_name():
    right, wrong = pair()
    expected, fitted = llf.fit(Named(), right), llf.fit(Named(), wrong)
    assert eqx.tree_equal(fitted.model.gain, expected.model.gain, rtol=1e-8)
    density = llf.LogDensity(Named(), wrong)
    np.testing.assert_allclose(density(density.start), llf.log_likelihood(Plain(), right))
    mixed = llf.smooth(fitted, wrong, key=KEY, draws=4).to_frame()
    np.testing.assert_allclose(mixed[STATES], llf.smooth(expected, right, key=KEY, draws=4).mean)
    np.testing.assert_allclose(llf.backtest(Named(), wrong).mean, llf.backtest(Named(), right).mean)


@pytest.mark.slow
def test_a_population_reads_inputs_by_name_and_plots_its_series_in_natural_order():
    right, wrong = pair("site")
    named = llf.Population(Named(), {"gain": 0.3}, nodes=1)
    each = llf.individuals(named, wrong)
    np.testing.assert_allclose(each.log_likelihood, llf.individuals(named, right).log_likelihood)
    # A covariate that the model leaves out is still there to be plotted.
    ax = llf.plot.effects(each, "floor", ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [2, 3, 1])

    axes = llf.plot.individuals(named, wrong, ax=Figure().subplots(3))
    assert [own.get_title() for own in axes] == ["site S1", "site S2", "site S10"]
    assert wrong.groups == ("S1", "S10", "S2") == tuple(each.to_frame().site)


@pytest.mark.slow
def test_the_audit_of_a_filter_names_the_states():
    text = str(llf.audit(Named(), pair()[1], key=KEY, budget=400).summary())
    assert "wall" in text
    assert "x[" not in text


def test_a_forecast_takes_each_series_covariate_by_its_name():
    class Follows(llf.Model):
        input_names = ("dose", "weight")

        def drift(self, t, x, u):
            return 50 * (u[0] + u[1] - x)

        def diffusion(self, t, x, u):
            return 0.1

        def observation_cov(self, t, x, u):
            return 1.0

        def initial(self, t, u):
            return 0.0, 1.0

    frame = pd.DataFrame({"id": ["S1", "S2", "S10"], "t": 0, "y": 0, "dose": 0, "weight": 0})
    data = llf.Data.from_frame(frame, time="t", observed="y", inputs=["weight", "dose"], by="id")
    weights = {"S1": 1, "S2": 2, "S10": 10}
    padded = {f" {name}": weight for name, weight in weights.items()}
    for given in (weights, padded, weights | {"S1 ": 7}, pd.Series(weights), [[1], [10], [2]]):
        ahead = llf.forecast(Follows(), data, [1, 2, 3], {"dose": [0, 100, 0], "weight": given})
        np.testing.assert_allclose(ahead.mean[:, 1:, 0], [[1, 101], [10, 110], [2, 102]], rtol=1e-6)
    twice = pd.Series([1, 7, 2, 10], ["S1", "S1", "S2", "S10"])
    with pytest.raises((TypeError, ValueError), match="weight"):
        llf.forecast(Follows(), data, [1, 2], {"dose": 0, "weight": twice})
    with pytest.raises(ValueError, match="no value for series 'S10'"):
        llf.forecast(Follows(), data, [1, 2], {"dose": 0, "weight": pd.Series({"S1": 1, "S2": 2})})
