theory:
  fsb_likelihood.CCL:
    transfer_function: eisenstein_hu
    mass_split: single
    stop_at_error: true
    speed: 40
    params:
      S8:
        derived: true
        latex: S_8
    version: 0.1.0
    input_params:
    - sigma8
    - Omega_m
    - Omega_b
    - h
    - n_s
    output_params:
    - S8
  fsb_likelihood.Projection:
    stop_at_error: true
    speed: 300
    version: 0.1.0
    input_params: []
    output_params: []
likelihood:
  fsb_likelihood.FSBLikelihood:
    sacc_file: ../sacc_1.fits
    use:
    - cl
    - fsb
    bispectrum: tree
    baryons: false
    power_spectrum: halofit
    tracers: null
    ell_min: null
    ell_max: null
    kmax_cl: null
    kmax_fsb: null
    cuts: []
    covariance_correction: sellentin_heavens
    layout: null
    chi2_prefix: chi2
    sacc_sha256: b13f7f552ae186d04e2e16057c8361931d3e0abdfc9a82bd56af043116ddddc7
    stop_at_error: true
    speed: 5000
    type: []
    version: 0.1.0
    input_params:
    - g_b1
    - g_dz
    output_params:
    - chi2_cl
    - chi2_fsb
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
  Omega_m:
    value: 0.309
  Omega_b:
    value: 0.0486
  h:
    value: 0.677
  n_s:
    value: 0.9667
  S8:
    derived: true
    latex: S_8
  chi2_cl:
    derived: true
    latex: \chi^2_{C_\ell}
  chi2_fsb:
    derived: true
    latex: \chi^2_\mathrm{FSB}
sampler:
  mcmc:
    sampler_type: mcmc
    supports_periodic_params: true
    burn_in: 0
    max_tries: 40d
    covmat: null
    covmat_params: null
    proposal_scale: 2.4
    output_every: 60s
    learn_every: 40d
    temperature: 1
    learn_proposal: true
    learn_proposal_Rminus1_max: 2.0
    learn_proposal_Rminus1_max_early: 30.0
    learn_proposal_Rminus1_min: 0.0
    max_samples: 20
    Rminus1_stop: 0.01
    Rminus1_cl_stop: 0.2
    Rminus1_cl_level: 0.95
    Rminus1_single_split: 4
    measure_speeds: true
    oversample_power: 0.4
    oversample_thin: true
    drag: false
    blocking:
    - - 1
      - - sigma8
    - - 9
      - - g_b1
        - g_dz
    callback_function: null
    callback_every: null
    seed: 0
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: run
version: 3.6.2
