# cobaya-run yaml/cl_tree.yaml
# The power spectrum and the tree-level bispectrum.
# Paths are relative to the working directory, here the top of the repository.
# It has linear bias only, as its mock does, and Cobaya's log will warn of that: real galaxies need recommended.yaml.
theory:
  fsb_likelihood.CCL: {transfer_function: eisenstein_hu}
  fsb_likelihood.Projection:

likelihood:
  fsb_likelihood.FSBLikelihood:
    sacc_file: data/example.sacc.fits
    use: [cl, fsb]
    bispectrum: tree
    ell_min: 22

params:
  Omega_m: {prior: {min: 0.1, max: 0.6}, ref: {dist: norm, loc: 0.31, scale: 0.01}, proposal: 0.01, latex: \Omega_m}
  sigma8: {prior: {min: 0.3, max: 1.5}, ref: {dist: norm, loc: 0.8, scale: 0.05}, proposal: 0.1, latex: \sigma_8}
  # C_ell fixes b1 sigma8. Sampling that product straightens the degeneracy, and the chain converges sooner.
  b1_sigma8: {prior: {min: 0.5, max: 3.0}, ref: 1.6, proposal: 0.02, drop: true, latex: b_1 \sigma_8}
  cmass_b1: {value: "lambda b1_sigma8, sigma8: b1_sigma8 / sigma8", latex: b_1}
  Omega_b: 0.0486
  h: 0.677
  n_s: 0.9667

sampler:
  mcmc: {Rminus1_stop: 0.03}

output: output/cl_tree
