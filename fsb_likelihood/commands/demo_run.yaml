# cobaya-run run.yaml
# Paths are relative to the working directory.
theory:
  fsb_likelihood.CCL: {transfer_function: eisenstein_hu}   # boltzmann_camb is slower and more exact
  fsb_likelihood.Projection:

likelihood:
  fsb_likelihood.FSBLikelihood:
    sacc_file: cmass.sacc.fits
    use: [cl, fsb]
    bispectrum: tree
    ell_min: 22
    ell_max: 182
    kmax_fsb: null   # the mock is tree level on all scales; delete this line for real data

params:
  Omega_m: {prior: {min: 0.1, max: 0.6}, ref: 0.31, latex: \Omega_m}
  sigma8: {prior: {min: 0.3, max: 1.5}, ref: 0.8, latex: \sigma_8}
  # C_ell fixes b1 sigma8. Sampling that product straightens the degeneracy, and the chain converges sooner.
  b1_sigma8: {prior: {min: 0.5, max: 3.0}, ref: 1.62, drop: true, latex: b_1 \sigma_8}
  cmass_b1: {value: "lambda b1_sigma8, sigma8: b1_sigma8 / sigma8", latex: b_1}
  Omega_b: 0.0486
  h: 0.677
  n_s: 0.9667

sampler:
  mcmc:
    covmat: proposal.covmat   # from `fsb forecast run.yaml --covmat proposal.covmat`
    Rminus1_stop: 0.05
    Rminus1_cl_stop: 0.5
    learn_every: 30d
    output_every: 10s
    measure_speeds: false   # with the seed, this makes the chain repeat
    seed: 0

output: chains/cmass
