import numpy as np
import pytest

from harmd.core.spectrum import FRACTIONS, Spectrum


@pytest.mark.parametrize(
    ("phases", "orders", "quantiles"), [(3, 50, len(FRACTIONS)), (1, 1, len(FRACTIONS)), (3, 13, 0)]
)
def test_a_packed_spectrum_comes_back_exactly(phases, orders, quantiles):
    chance = np.random.default_rng(1)

    def values(*shape):
        """Such as 16 bits can hold, in no order, and with gaps."""
        return chance.choice([np.nan, 0, -3, 0.125, 7.5, 60000], shape)

    table, short = (phases, orders), (quantiles, phases, orders + 1 if quantiles else 0)
    spectrum = Spectrum(
        600.0, 1.0, np.arange(1, orders + 1), values(*table), values(*table), values(*table) + 2j,
        values(*table), values(phases) + 1j, values(phases) - 1j, values(orders),
        values(*short), values(*short),
    )  # fmt: skip
    np.testing.assert_equal(vars(Spectrum.unpack(spectrum.pack())), vars(spectrum))
