# Writes psis.csv, the values that jaxmc's PSIS is tested against. Run it in this folder.
# tests/estimation/test_psis.py builds the same inputs.
library(loo)

shapes <- list(
  bounded = function(u) log(u),
  normal = function(u) 1.5 * qnorm(u),
  light = function(u) -0.2 * log(u),
  heavy = function(u) -1.1 * log(u),
  tied = function(u) round(-8 * log(u)) / 16
)
cases <- expand.grid(shape = names(shapes), draws = c(35, 1000), r_eff = c(1, 0.37))
rows <- lapply(seq_len(nrow(cases)), function(row) with(cases[row, ], {
  i <- seq_len(draws)
  ratios <- shapes[[as.character(shape)]](((i * i * 7919 + i * 104729) %% 1000003 + 0.5) / 1000003)
  fit <- suppressWarnings(psis(ratios, r_eff = r_eff))
  log_weights <- as.vector(weights(fit))
  # The checksum ties every weight to its own draw, so it also sees how ties are ordered.
  values <- c(k = pareto_k_values(fit), ess = psis_n_eff_values(fit), top = max(log_weights),
              checksum = sum(cos(i) * exp(log_weights)))
  data.frame(shape, draws, r_eff, t(signif(values, 13)))
}))
write.csv(do.call(rbind, rows), "psis.csv", row.names = FALSE, quote = FALSE)
