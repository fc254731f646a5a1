# fsb measure measure.yaml
# Paths are relative to this file.
output: cmass.sacc.fits
bandpowers: {width: 20}                     # from ell = 2
filters: {edges: [22, 62, 102, 142, 182]}   # top hats, start <= ell < stop
tracers:
  cmass:
    counts: counts.fits
    mask: mask.fits
    nz: nz.txt

# For `fsb simulate` and `fsb validate`. The demo's map is a mock of this kind.
simulation:
  kind: tree
  count: 300
  params: {Omega_m: 0.309, sigma8: 0.816, cmass_b1: 2.0}
