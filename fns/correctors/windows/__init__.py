"""H as a sum of windowed Fourier terms, for coefficients that vary."""
