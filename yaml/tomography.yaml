# cobaya-run yaml/tomography.yaml
# Two samples and CMB lensing, with one-loop spectra and every nuisance parameter sampled, which is slow.
# `fsb init data/tomography.sacc.fits` writes a run that marginalises them.
theory:
  fsb_likelihood.CCL: {transfer_function: eisenstein_hu}
  fsb_likelihood.Projection:

likelihood:
  fsb_likelihood.FSBLikelihood:
    sacc_file: data/tomography.sacc.fits
    power_spectrum: one_loop
    ell_min: 30
    kmax_cl: 0.135   # 0.2 h/Mpc
    kmax_fsb: 0.055  # 0.08 h/Mpc
    cuts:
      - {tracers: [low, high], use: false}
      - {tracers: kappa, statistic: fsb, ell_max: 100}
    tracers:
      low: {coevolution: [bs, b3nl]}
      high: {coevolution: [bs, b3nl]}

params:
  sigma8: {prior: {min: 0.4, max: 1.3}, ref: 0.8, proposal: 0.02, latex: \sigma_8}
  low_b1: {prior: {min: 0.5, max: 4}, ref: 1.8, proposal: 0.03}
  high_b1: {prior: {min: 0.5, max: 4}, ref: 2.1, proposal: 0.03}
  low_b2: {prior: {min: -4, max: 4}, ref: 0, proposal: 0.2}
  high_b2: {prior: {min: -4, max: 4}, ref: 0, proposal: 0.2}
  low_bk2: {prior: {dist: norm, loc: 0, scale: 10}, ref: 0, proposal: 3}
  high_bk2: {prior: {dist: norm, loc: 0, scale: 10}, ref: 0, proposal: 3}
  low_noise_cl: {prior: {dist: norm, loc: 1, scale: 0.1}, ref: 1, proposal: 0.05}
  high_noise_cl: {prior: {dist: norm, loc: 1, scale: 0.1}, ref: 1, proposal: 0.05}
  high_dz: {prior: {dist: norm, loc: 0, scale: 0.005}, ref: 0, proposal: 0.003}
  high_s: 0.4
  Omega_m: 0.309
  Omega_b: 0.0486
  h: 0.677
  n_s: 0.9667

sampler:
  mcmc: {Rminus1_stop: 0.03}

output: output/tomography
