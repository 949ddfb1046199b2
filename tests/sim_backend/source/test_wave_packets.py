import numpy as np
import pytest

from sim_backend.source.wave_packets import WavePacket

T = 1.7
STEP = 0.002
TIMES = np.arange(-(2**17), 2**17) * STEP
FREQUENCIES = np.fft.fftfreq(len(TIMES), STEP)
# Each packet's field in time, from its own definition.
FIELDS = {
    "gaussian": lambda: np.exp(-np.pi * TIMES**2 / T**2),
    "exponential": lambda: (TIMES >= 0) * np.exp(-np.abs(TIMES) / (2 * (T / 2))),
    "rectangular-spectrum": lambda: np.fft.ifft(np.abs(FREQUENCIES) < 0.5 / T),
    "rectangular-pulse": lambda: 1.0 * (np.abs(TIMES) < 0.75 * T),
}


@pytest.mark.parametrize("shape", FIELDS)
def test_the_overlap_is_the_fourier_transform_of_the_spectrum(shape):
    packet = WavePacket(shape, T)
    spectrum = np.abs(np.fft.fft(FIELDS[shape]())) ** 2
    transform = np.fft.fftshift(np.fft.ifft(spectrum / spectrum.mean()))
    near = np.abs(TIMES) < 6 * T
    assert np.abs(packet.overlap(TIMES[near]) - transform[near]).max() < 4e-3
    assert np.sum(packet.overlap(TIMES) ** 2) * STEP == pytest.approx(T, rel=2e-3)
    assert packet.overlap(np.array(packet.dip_fwhm_ps / 2)) ** 2 == pytest.approx(0.5)
