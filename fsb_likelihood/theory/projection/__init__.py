"""From three dimensions to the sky: radial kernels, bias, and the Limber integrals of C_ell and the FSB."""
