# cobaya-run yaml/with_camb.yaml
# One call to Cobaya's camb serves the FSB and any other likelihood: here a measurement of H0.
# It has linear bias only, as its mock does, and Cobaya's log will warn of that: real galaxies need recommended.yaml.
theory:
  camb:
  fsb_likelihood.CCL: {transfer_function: cobaya}
  fsb_likelihood.Projection:

likelihood:
  H0.riess2020:
  fsb_likelihood.FSBLikelihood:
    sacc_file: data/example.sacc.fits
    ell_min: 22

params:
  H0: {prior: {min: 55, max: 85}, ref: 72, proposal: 1, latex: H_0}
  omch2: {prior: {min: 0.05, max: 0.25}, ref: 0.13, proposal: 0.005, latex: \Omega_c h^2}
  sigma8: {prior: {min: 0.4, max: 1.3}, ref: 0.8, proposal: 0.01, latex: \sigma_8}
  cmass_b1: {prior: {min: 0.5, max: 4}, ref: 2.0, proposal: 0.02, latex: b_1}
  ombh2: 0.0223
  ns: 0.9667
  mnu: 0.06

sampler:
  mcmc: {Rminus1_stop: 0.03}

output: output/with_camb
