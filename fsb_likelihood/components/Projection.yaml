# The Limber projection of the cosmology onto bias-free templates. The likelihood tells it what to compute.

stop_at_error: true
speed: 300
