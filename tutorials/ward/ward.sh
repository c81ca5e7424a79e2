#!/bin/sh
# Stands in for your simulator: it prints the wait, in minutes, on one noisy day.
awk -v arrivals="$1" -v doctors="$2" -v triage="$3" -v seed="$4" 'BEGIN {
  srand(seed)
  print (9 * (arrivals / doctors) ^ 2 + 8 * (triage == "none")) * (0.8 + 0.4 * rand())
}'
