# Figure 1 of Noubiap and Seidel (2001): the Gamma-minimax risk, and the least and greatest gain over the
# minimax plan, when two or four moments of a normal prior are known. Draw it with --plot figure1.png.
problem: sampling-plan
title: Figure 1 of Noubiap and Seidel
let:
  pm: 0.045                 # the fraction nonconforming at the prior's mean
  known: 2                  # how many moments
risk:
  model: normal-unknown-sigma
  break_even: 0.05
  item_cost: 1e-4
moments:
  like: {normal: [norm_ppf(pm), sqrt(0.03)], order: known}
compare: {n: 27, threshold: -8.8598}    # the minimax plan
sweep:
  let.known: [2, 4]
  let.pm: {from: 0.01, to: 0.1, points: 19}
expect:
  - value: {near: 0.0017840247, within: 4e-09}
  - value: {near: 0.0022514978, within: 5e-09}
  - value: {near: 0.0027594122, within: 6e-09}
  - value: {near: 0.0033330837, within: 7e-09}
  - value: {near: 0.0040122964, within: 9e-09}
  - value: {near: 0.0048300682, within: 1e-08}
  - value: {near: 0.006063744, within: 2e-08}
  - value: {near: 0.007155503, within: 2e-08}
  - value: {near: 0.007501036, within: 2e-08}
  - value: {near: 0.005968683, within: 2e-08}
  - value: {near: 0.0046848591, within: 1e-08}
  - value: {near: 0.0037926381, within: 8e-09}
  - value: {near: 0.0031599076, within: 7e-09}
  - value: {near: 0.0026976639, within: 6e-09}
  - value: {near: 0.0023494734, within: 5e-09}
  - value: {near: 0.0020797342, within: 5e-09}
  - value: {near: 0.0018655721, within: 4e-09}
  - value: {near: 0.001691897, within: 4e-09}
  - value: {near: 0.0015484693, within: 4e-09}
  - value: {near: 7.608633e-05, within: 2e-10}
  - value: {near: 0.00015677567, within: 4e-10}
  - value: {near: 0.00031502918, within: 7e-10}
  - value: {near: 0.0006395497, within: 2e-09}
  - value: {near: 0.0013125595, within: 3e-09}
  - value: {near: 0.0025997805, within: 6e-09}
  - value: {near: 0.0046385738, within: 1e-08}
  - value: {near: 0.006958352, within: 2e-08}
  - value: {near: 0.007488751, within: 2e-08}
  - value: {near: 0.005915958, within: 2e-08}
  - value: {near: 0.0043438794, within: 9e-09}
  - value: {near: 0.0030886126, within: 7e-09}
  - value: {near: 0.0021559864, within: 5e-09}
  - value: {near: 0.0015053673, within: 4e-09}
  - value: {near: 0.0010683776, within: 3e-09}
  - value: {near: 0.00077767, within: 2e-09}
  - value: {near: 0.0005821112, within: 2e-09}
  - value: {near: 0.00044762541, within: 9e-10}
  - value: {near: 0.00035270548, within: 8e-10}
