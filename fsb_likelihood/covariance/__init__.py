"""The analytic covariance of spectra and FSBs. `terms` adds it up; `wick` has N222 and N32."""
