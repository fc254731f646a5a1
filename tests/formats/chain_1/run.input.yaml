theory:
  fsb_likelihood.CCL:
    transfer_function: eisenstein_hu
  fsb_likelihood.Projection: null
likelihood:
  fsb_likelihood.FSBLikelihood:
    sacc_file: ../sacc_1.fits
    kmax_cl: null
    kmax_fsb: null
params:
  sigma8:
    prior:
      min: 0.3
      max: 1.5
    ref: 0.8
    proposal: 0.02
  g_b1:
    prior:
      min: 0.1
      max: 20
    ref: 2
    proposal: 0.1
  g_dz:
    prior:
      dist: norm
      loc: 0
      scale: 0.01
    ref: 0
    proposal: 0.005
  Omega_m: 0.309
  Omega_b: 0.0486
  h: 0.677
  n_s: 0.9667
sampler:
  mcmc:
    max_samples: 20
    seed: 0
output: run
