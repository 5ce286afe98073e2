# Writes loo.csv, the values that jaxmc's loo is tested against. Run it in this folder.
# tests/estimation/test_loo.py builds the same inputs.
library(loo)

i <- seq_len(1000)
z <- qnorm(((i * i * 7919 + i * 104729) %% 1000003 + 0.5) / 1000003)
y <- c(-1.2, -0.4, 0, 0.3, 0.9, 1.1, 2.5, 9)
fit <- function(sd, r_eff) {
  suppressWarnings(loo(outer(0.4 * z, y, function(mean, y) dnorm(y, mean, sd, log = TRUE)), r_eff = r_eff))
}
fits <- list(narrow = fit(1, rep(1, 8)), wide = fit(2, seq(0.3, 1, by = 0.1)))
table <- loo_compare(fits)
rows <- lapply(names(fits), function(model) with(fits[[model]], data.frame(model, signif(cbind(
  pointwise = pointwise[, "elpd_loo"], pointwise_mcse = pointwise[, "mcse_elpd_loo"],
  pointwise_p_loo = pointwise[, "p_loo"], pareto_k = diagnostics$pareto_k, ess = diagnostics$n_eff,
  elpd = estimates[1, 1], se = estimates[1, 2], p_loo = estimates[2, 1], p_loo_se = estimates[2, 2],
  looic = estimates[3, 1], mcse = mcse_loo(fits[[model]]),
  elpd_diff = table[model, "elpd_diff"], se_diff = table[model, "se_diff"]
), 13))))
write.csv(do.call(rbind, rows), "loo.csv", row.names = FALSE, quote = FALSE)
