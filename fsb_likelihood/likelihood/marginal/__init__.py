"""The likelihood integrated over nuisance parameters, in which the prediction is a polynomial."""
