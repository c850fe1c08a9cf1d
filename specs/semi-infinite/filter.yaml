# The 9-tap linear-phase low-pass filter with the least ripple. Each constraint holds on the axis that it names.
problem: semi-infinite
title: A low-pass filter
let:
  passed: h0 + 2*(h1*cos(w) + h2*cos(2*w) + h3*cos(3*w) + h4*cos(4*w))
  stopped: h0 + 2*(h1*cos(v) + h2*cos(2*v) + h3*cos(3*v) + h4*cos(4*v))
variables: {h0: [-1, 1], h1: [-1, 1], h2: [-1, 1], h3: [-1, 1], h4: [-1, 1], ripple: [0, 1]}
region:
  w: [0, 0.3*pi]            # the pass band
  v: [0.55*pi, pi]          # the stop band
minimize: ripple
subject_to:
  - 1 - ripple <= passed <= 1 + ripple
  - -ripple <= stopped <= ripple
expect:
  value: {near: 0.06167766, within: 2e-07}
