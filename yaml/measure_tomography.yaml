# fsb measure yaml/measure_tomography.yaml
# Two galaxy samples and CMB lensing, each with its own mask.
output: ../output/tomography.sacc.fits
bandpowers: {width: 14}
filters: {edges: [30, 58, 86, 114]}
tracers:
  low:
    counts: ../data/low_counts.fits.gz
    mask: ../data/low_mask.fits.gz
    nz: {file: ../data/nz.txt, column: low}
  high:
    counts: ../data/high_counts.fits.gz
    mask: ../data/high_mask.fits.gz
    nz: {file: ../data/nz.txt, column: high}
  kappa:
    convergence: ../data/kappa.fits.gz
    mask: ../data/kappa_mask.fits.gz
# Without `spectra` and `triples`: gg and ggg of each sample, and its gk and ggk.
spectra: all

simulation:
  output: ../output/tomography_mocks
  params: {low_b1: 1.8, high_b1: 2.1, kappa_noise: 1e-7}
