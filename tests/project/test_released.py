"""A program written for a release keeps the results that it printed there, and its models load."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import released

import catlib

RESULTS = {
    "model_and_measure": [
        0.367879441, 0.0600849257, 2.00283086, 0.4, 0.349858808, 0.05, 2.5, 0.515972133,
        0.381200593, 0.3, 0.812011699, 0.011650174, 0.388972017, 0.148243843, 0.0160880345, 5.0,
        -2.17932115e-08, 0.236052514, 0.074413993, 0.0907654422,
    ],
    "default_solver": [
        53685.8762, 1.0256324, 0.00678520027, 0.00967899651, 0.012200115, 0.1153436, 0.00687257825,
        0.00166634815, 0.0361066263, 0.0361072699, 0.0714905013, 0.189863278, 0.167221123,
        0.167402407, 1.03298145, 0.0495470749, 0.025620805,
    ],
    "grids": [
        0.05706075, 0.436557576, -140.113079, 5.08358073, -0.8, 0.8, 0.0540119181, 0.8, -22.2926512,
        0.101390632, 0.0348180435, 0.128902571, 0.045352535, 0.148872242, 16.0, 0.5,
    ],
    "simulation": [
        0.129718004, 0.00156293911, 0.0431555494, 0.0632135316, 0.0133965212, 0.0931238632,
        0.721255842, 0.560362241, 1.40753116,
    ],
    "data": [
        1.12854267, 0.569670304, 1.61901798, 0.021594216, 30.3797468, 2.54323422, 0.117337404,
        42.0315794, 0.05, -0.00987829296,
    ],
    "general_measures": [
        0.0168149736, 0.1, 0.00161397515, 14.0341481, 0.0545, 0.06, 0.002, 2, 0.09, 0.5, 2, 1,
    ],
    "general_default_solver": [
        34.9402792, 1.475849, 0.0348163896, 0.0396623722, 1.33526543, 0.0886163573,
    ],
    "default_industry": [0.12017202, 0.187255889, 0.491993931],
    "general_grids": [
        -136.442625, 0.337594481, 0.0445482744, -88.0126798, 0.407362944, 0.122178698, -4.07536917,
        0.944169909, 0.0959931463, 0.129392462, 0.424283429, 0.0021109885,
    ],
    "general_simulation": [
        0.141017379, 0.115622252, 0.100893667, 0.00760141071, 0.0450688691, 0.00748206091,
        0.00194185995,
    ],
    "closure_default_solver": [
        3, 2, 0.020521758, 2.5, 1.38866961, 0.020521758, 0.019825403, 1.79570833, 0.00613876063,
    ],
    "chances_of_ruin": [0.00204642425, 0.00403063649, 0.00403063649],
    "closure_grids": [
        0.0135314268, 0.00454186204, 0.0022094256, 1, 0.00413278737, 0.995867213, 0.023764583,
        0.0182057133, 0.00965699749, 1, 0.0196352901, 0.98036471,
    ],
    "closure_simulation": [
        0.256067016, 0.0108084918, 0.000910287145, 20, 168, 0.475659442, 0.000410141162,
        0.257576097, 0.0238837178, 0.0181568032, 0.000403994533, 24, 696, 1.27739344,
        0.000537708942, 0.0239827033,
    ],
    "event_tables": [10, 300, 0.2, 0.01, 0.15, 8.25, 7, 11, 0.21, 0.023, 0],
}  # fmt: skip
#: The default solver promises its tolerances; everything else is the same computation.
TOLERANCES = {part: 1e-4 for part in RESULTS if "default" in part} | {"chances_of_ruin": 3e-3}


@pytest.mark.parametrize("part", RESULTS)
def test_the_released_program(part, tmp_path):
    program = getattr(released, part)
    found = program(tmp_path) if part in ("data", "event_tables") else program()
    np.testing.assert_allclose(found, RESULTS[part], rtol=TOLERANCES.get(part, 1e-6))


@pytest.mark.slow
def test_the_released_industry_whose_prices_jump():
    found = released.default_industry(released.Builders)
    np.testing.assert_allclose(found, [0.120296035, 0.187431417, 0.491876175], rtol=1e-4)


def quick_value(model):
    return catlib.solve(model.replace(horizon=0.1, u_max=0.1), tol=0.1).value(1, 0)


@pytest.mark.parametrize("release", released.STORED)
def test_a_model_pickled_by_a_release_loads(release):
    stored = pickle.loads((Path(__file__).parent / "stored" / f"{release}.pickle").read_bytes())
    models = zip(released.STORED[release](), stored["fresh"], stored["solved"], strict=True)
    for new, fresh, solved in models:
        assert new == fresh == solved
        assert vars(new) == vars(fresh) == vars(solved)
        assert quick_value(new) == quick_value(fresh) == quick_value(solved)
