"""The best estimate in hindsight: a backward pass over what the bank's own filters did."""
