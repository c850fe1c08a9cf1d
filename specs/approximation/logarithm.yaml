# A kernel for a library routine: paste solution.formula into the program.
problem: approximation
title: log(1 + x) after range reduction
region:
  x: [sqrt(1/2) - 1, sqrt(2) - 1]
function: log1p(x)
basis:
  total_degree: 7
expect:
  value: {near: 1.9220244e-07, within: 4e-13}
