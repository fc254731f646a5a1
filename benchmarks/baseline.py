"""The recipe of arXiv:2409.07980, written plainly with healpy and NaMaster."""

import healpy as hp
import numpy as np
import pymaster as nmt


def plain_measurement(delta, mask, filters, width):
    """The bandpowers (each filter, then C_ell) and their covariance: disconnected + N222 + N32."""
    nside = hp.get_nside(mask)
    bins, ell, fsky = nmt.NmtBin.from_nside_linear(nside, width), np.arange(3 * nside), mask.mean()
    n_band = bins.get_n_bands()
    alm = hp.map2alm(delta * mask)
    filtered = [hp.alm2map(hp.almxfl(alm, weights), nside) for weights in filters]
    field = nmt.NmtField(mask, [delta])
    legs = [*(nmt.NmtField(mask, [each**2]) for each in filtered), field]
    workspace = nmt.NmtWorkspace.from_fields(field, field, bins)
    values = np.concatenate([workspace.decouple_cell(nmt.compute_coupled_cell(leg, field))[0] for leg in legs])

    def spectrum(first, second):
        return nmt.compute_coupled_cell(first, second) / fsky

    kernels, cl = nmt.NmtCovarianceWorkspace.from_fields(field, field, field, field), spectrum(field, field)
    blocks = [
        [
            kernels.gaussian_covariance(spectrum(a, b), spectrum(a, field), spectrum(field, b), cl, workspace)
            for b in legs
        ]
        for a in legs
    ]
    binning = bins.bin_cell(np.eye(ell.size)).T
    for number, (weights, first) in enumerate(zip(filters, filtered, strict=True)):
        coupling = nmt.get_general_coupling_matrix(weights**2 * cl[0], 0, 0, 0, 0) / (2 * ell + 1)
        rows = binning * weights * cl[0]
        blocks[number][number] += 4 * rows @ coupling @ rows.T / fsky
        for band in range(n_band):
            second = hp.alm2map(hp.almxfl(alm, 1.0 * (binning[band] > 0)), nside)
            general = binning @ spectrum(nmt.NmtField(mask, [first * second]), field)[0]
            term = 4 * general * (rows[band] / (2 * ell + 1)).sum() * binning[band].max() / fsky
            blocks[number][-1][:, band] += term
            blocks[-1][number][band] += term
    return values, np.block(blocks)
