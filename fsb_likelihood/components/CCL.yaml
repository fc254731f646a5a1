# A flat cosmology from the Core Cosmology Library.
# Parameters: Omega_m (with massive neutrinos), Omega_b, h, n_s, and sigma8 or A_s.
# Optional: w0, wa, m_nu (eV; massless if left out). Derived: S8, and sigma8 beside A_s.

# boltzmann_camb: CAMB, run by CCL.
# fast_camb: interpolated between cached runs of CAMB; within 0.2% of it, and as fast as a formula.
# eisenstein_hu: a fitting formula; far faster, and up to 4% from CAMB in P(k). It needs sigma8.
# cobaya: Cobaya's own camb or classy, with their parameters, shared with other likelihoods.
transfer_function: boltzmann_camb
# How m_nu is shared between the species: single, equal, normal or inverted.
mass_split: single

# A point that CCL cannot compute is rejected and counted; any other error stops the run.
stop_at_error: true
speed: 40

params:
  S8:
    derived: true
    latex: S_8
