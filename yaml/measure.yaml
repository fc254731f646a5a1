# fsb measure yaml/measure.yaml
# One galaxy sample. Paths are relative to this file.
output: ../output/example.sacc.fits
bandpowers: {width: 20}                     # from ell = 2; or {edges: [...]}
filters: {edges: [22, 62, 102, 142, 182]}   # top hats, start <= ell < stop; or {count: 5}
tracers:
  cmass:
    counts: ../data/cmass_counts.fits.gz
    mask: ../data/cmass_mask.fits.gz
    nz: {file: ../data/nz.txt, column: cmass}

# For `fsb simulate` and `fsb validate`.
simulation:
  output: ../output/mocks
  kind: tree
  count: 300
  params: {cmass_b1: 2.0}
