"""The steps of a closed-form fit, in plain torch: survey the data, accumulate, choose λ, solve."""
