"""What every registered kind of emulator must do. The stored files supply an example of each."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import umfast
from helpers import FIXTURES, draw
from umfast_surrogate.emulators import EMULATORS
from umfast_surrogate.emulators.blend import Blend, Member, leader
from umfast_surrogate.emulators.transformed import Transformed
from umfast_surrogate.transforms import Power


@pytest.fixture(scope="module")
def stored():
    return [umfast.load(path) for path in sorted(FIXTURES.glob("*.npz"))]


def kinds(surrogate):
    return [part.kind for part in surrogate.predictor.emulator.walk()]


@pytest.mark.parametrize("kind", EMULATORS)
def test_every_kind_saves_loads_pickles_describes_itself_and_has_a_cost(kind, stored, tmp_path):
    holders = [surrogate for surrogate in stored if kind in kinds(surrogate)]
    assert holders, f"Add a file that holds a '{kind}' emulator to tests/fixtures."
    surrogate = holders[-1]
    x = draw(surrogate, 4)
    surrogate.save(tmp_path / "s.npz")
    for twin in (umfast.load(tmp_path / "s.npz"), pickle.loads(pickle.dumps(surrogate))):
        assert kinds(twin) == kinds(surrogate) and twin.info()["members"] == surrogate.info()["members"] != []
        np.testing.assert_array_equal(twin.mean(x), surrogate.mean(x))
        np.testing.assert_array_equal(twin.std(x), surrogate.std(x))
    assert all(min(part.work) > 0 for part in surrogate.predictor.emulator.walk() if part.kind == kind)


def test_one_pass_gives_the_mean_and_the_standard_deviation_of_two(stored):
    for surrogate in stored:
        x, predictor = draw(surrogate, 4), surrogate.predictor
        np.testing.assert_allclose(predictor.mean_and_std(x), [predictor.mean(x), predictor.std(x)], rtol=1e-12)


def test_a_leader_is_each_outputs_heaviest_member_but_a_sum_stays_whole(stored):
    one = next(own for own in stored if len(own.output_names) == 1)
    emulator, t = one.predictor.emulator, one.inputs.to_standard(draw(one, 4))

    def pair(shift, weights):
        twice = Blend(np.full(2, shift), [Member(emulator, np.array([k]), np.ones(1)) for k in (0, 1)])
        return Member(twice, np.arange(2), np.array(weights))

    average = Blend(np.zeros(2), [pair(1.0, [0.7, 0.4]), pair(2.0, [0.3, 0.6])])
    np.testing.assert_allclose(leader(average).mean(t), leader(emulator).mean(t) + [1, 2])
    total = Blend(np.zeros(2), [pair(1.0, [1.0, 1.0]), pair(2.0, [1.0, 1.0])])
    assert leader(total) is total


def test_a_wild_member_without_weight_leaves_the_variance_alone(stored):
    one = next(own for own in stored if len(own.output_names) == 1)
    emulator, t, first = one.predictor.emulator, one.inputs.to_standard(draw(one, 4)), np.arange(1)
    exponent = Blend(np.full(1, 500.0), [Member(emulator, first, np.full(1, 1e-6))])
    wild = Transformed(Power(np.zeros(1), np.ones(1), np.ones(1), np.full(1, -10.0)), exponent)
    blend = Blend(np.zeros(1), [Member(emulator, first, np.ones(1)), Member(wild, first, np.zeros(1))])
    assert (wild.mean(t) > 1e200).all()
    np.testing.assert_array_equal(blend.variance(t), emulator.variance(t))


def test_a_file_with_a_reduction_inside_another_emulator_is_damaged(tmp_path):
    surrogate = umfast.load(FIXTURES / "v2-components.npz")
    unbounded = np.full(len(surrogate.output_names), np.inf)
    clipped = EMULATORS["clipped"](surrogate.predictor.emulator, -unbounded, unbounded)
    replace(surrogate, predictor=replace(surrogate.predictor, emulator=clipped)).save(tmp_path / "s.npz")
    with pytest.raises(umfast.UmfastError, match="damaged: a reduction is not the outermost"):
        umfast.load(tmp_path / "s.npz")
